//! One thread's wait for the lock: when it may enter, what it asks for, and how it gives up.

use super::RwLock;
use super::state::*;
use crate::raw::reservation::Claim;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::Deadline;
use crate::sys::futex::Wake;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Reader,
    /// A reader that passes waiting writers.
    NestedReader,
    Writer,
    /// A writer that has set `INTENT` already. It counts as woken, since a release that finds that
    /// flag wakes no other writer.
    Upgrader,
}

#[derive(Clone, Copy)]
struct Waiter {
    role: Role,
    claim: Claim,
    /// The flag that it has set and must withdraw: `WRITER_WAITS`, `READERS_TURN` or none.
    flag: u64,
}

impl Waiter {
    fn reads(self) -> bool {
        matches!(self.role, Role::Reader | Role::NestedReader)
    }

    /// The state once it has entered, if it may. A reader's caller checks the count.
    fn entered(self, state: State) -> Option<State> {
        let claim = self.claim;
        if !self.reads() {
            let is_open = state.is_free()
                && (self.role == Role::Upgrader || !state.has(INTENT))
                && (claim.passes() || !state.has(TURNS | READERS_TURN));
            let state = state.with_turns(claim.after_taking(state.turns())).without(READERS_TURN);
            return is_open.then(|| self.withdrawn(state).with(WRITE_HOLD));
        }
        let is_exempt = self.role == Role::NestedReader || claim.is_entitled() || self.flag != 0;
        let ahead = if state.is_free() { WRITER_WAITS | TURNS } else { WRITER_WAITS };
        let state = match state.has(ahead) && !is_exempt {
            false if !state.has(WRITER) => state,
            true if state.is_free() && claim.passes() => state.without(ahead),
            _ => return None,
        };
        Some(self.withdrawn(state).plus_readers(1))
    }

    /// Without this waiter's flag, and with what it owes other sleepers if it was woken.
    fn withdrawn(self, state: State) -> State {
        match (self.claim.was_woken(), self.reads()) {
            (false, _) => state.without(self.flag),
            (true, true) => state.without(READERS_TURN),
            (true, false) => state.without(self.flag).with(WRITERS_ASLEEP),
        }
    }

    /// The state once it has given up on a lock that is held.
    fn gone(self, state: State) -> State {
        let state = self.withdrawn(state);
        let left = state.with_turns(self.claim.after_leaving(state.turns()));
        match self.role {
            Role::Reader | Role::NestedReader => state,
            Role::Writer => left,
            Role::Upgrader => left.without(INTENT).plus_readers(1),
        }
    }

    /// The state with what it asks for while it cannot enter.
    fn asking(&mut self, state: State, kind: Kind, is_overdue: bool) -> State {
        if self.reads() {
            let asks = state.has(WRITER) && (is_overdue || kind == Kind::PhaseFair);
            self.flag |= if asks { READERS_TURN } else { 0 };
            return if asks { state.with(READERS_TURN) } else { state };
        }
        self.flag = if kind == Kind::PreferReaders { 0 } else { WRITER_WAITS };
        let wanted = if is_overdue { self.claim.ask(state.turns()) } else { 0 };
        state.with(self.flag).with_turns(state.turns().max(wanted))
    }
}

impl RwLock {
    /// Fails with `EBUSY` where [`wait`](Self::wait) would wait for a holder, or with `EAGAIN`.
    #[inline(never)]
    pub(super) fn try_as(&self, role: Role) -> Result<(), Errno> {
        let mut waiter = Waiter { role, claim: Claim::OVERRULING, flag: 0 };
        self.enter_or(&mut waiter, |_, _| None).unwrap_or(Err(libc::EBUSY))
    }

    /// Takes a counted hold or the write hold. Fails with `ETIMEDOUT`, `EDEADLK` or `EAGAIN`.
    #[inline(never)]
    pub(super) fn wait(&self, role: Role, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.is_written_by_caller() {
            return Err(libc::EDEADLK);
        }
        let (mut waiter, kind) = (Waiter { role, claim: Claim::begin(), flag: 0 }, self.kind());
        if role == Role::Upgrader {
            waiter.claim.note(Wake::Woken);
        }
        let asleep = if waiter.reads() { READERS_ASLEEP | PARKING } else { WRITERS_ASLEEP };
        let mut spins = true;
        loop {
            let (claim, is_overdue) = (waiter.claim, waiter.claim.is_overdue());
            let mut enter_or_ask = |flags| self.enter_or_ask(&mut waiter, kind, is_overdue, flags);
            let mut outcome = enter_or_ask(0);
            if outcome.is_err() && claim.is_overtaken() && !claim.has_asked() && deadline.is_none()
            {
                spin::nap(|| false);
                outcome = enter_or_ask(0);
            }
            if outcome.is_err() && spins {
                let has_ended = || {
                    outcome = enter_or_ask(0);
                    outcome.is_ok()
                };
                if is_overdue {
                    spin::for_turn(has_ended)
                } else {
                    spin::for_lock(has_ended)
                };
            }
            let state = match outcome.or_else(|_| enter_or_ask(asleep)) {
                Ok(result) => return result,
                Err(Some(state)) => state,
                Err(None) => {
                    waiter.claim.note(Wake::Changed);
                    continue;
                }
            };
            if self.sleep(&mut waiter, state, deadline) == Wake::TimedOut {
                let outcome = self.enter_or(&mut waiter, |it, state| Some(it.gone(state)));
                return outcome.unwrap_or(Err(libc::ETIMEDOUT));
            }
            spins = waiter.claim.is_overtaken();
        }
    }

    /// Enters, or else tries once to set what the waiter asks for and those `flags`, and fails with the
    /// state if it did. Waiters that retried here could all stay one step behind the holders.
    fn enter_or_ask(
        &self,
        waiter: &mut Waiter,
        kind: Kind,
        is_overdue: bool,
        flags: u64,
    ) -> Result<Result<(), Errno>, Option<State>> {
        let mut tries = 0;
        let outcome = self.enter_or(waiter, |waiter, old| {
            tries += 1;
            let new = waiter.asking(old, kind, is_overdue).with(flags);
            (tries == 1 && new != old).then_some(new)
        });
        outcome.map_err(|state| (tries == 1).then_some(state))
    }

    /// Enters if the waiter may. Otherwise it makes that `change`, if any, and fails with the state.
    fn enter_or(
        &self,
        waiter: &mut Waiter,
        mut change: impl FnMut(&mut Waiter, State) -> Option<State>,
    ) -> Result<Result<(), Errno>, State> {
        loop {
            let (mut has_entered, mut is_full) = (false, false);
            let outcome = self.update(|state| {
                is_full = waiter.reads() && state.readers() >= MAX_READERS;
                let entered = waiter.entered(state).filter(|_| !is_full);
                has_entered = entered.is_some();
                match entered {
                    None if is_full => Some(waiter.gone(state)),
                    None if !state.has(BIAS) => change(waiter, state),
                    entered => entered,
                }
            });
            match outcome {
                _ if is_full => return Ok(Err(libc::EAGAIN)),
                _ if has_entered => break,
                Err(state) if state.has(BIAS) => self.revoke_bias(),
                Ok(state) | Err(state) => return Err(state),
            }
        }
        if !waiter.reads() {
            self.move_in(self.caller());
        }
        Ok(Ok(()))
    }

    fn sleep(&self, waiter: &mut Waiter, state: State, deadline: Option<Deadline>) -> Wake {
        let (readers, writers) = self.futexes();
        let (futex, expected) = match waiter.role {
            Role::Reader | Role::NestedReader => (readers, (state.0 >> 32) as u32),
            Role::Writer => (writers.bitset(WRITER_BIT), state.0 as u32),
            Role::Upgrader => (writers.bitset(UPGRADE_BIT), state.0 as u32),
        };
        if state.is_free() && (waiter.reads() || !state.has(INTENT)) {
            // Other waiters that come meanwhile do not start the time again.
            let is_unchanged =
                || !State(self.load().0 ^ state.0).has(!WAITERS | TURNS | READERS_TURN);
            waiter.claim.defer(futex, expected, is_unchanged);
            return Wake::Elapsed;
        }
        let wake = futex.wait(expected, deadline);
        waiter.claim.note(wake);
        wake
    }
}
