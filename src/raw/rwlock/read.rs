//! The readers' side of the protocol, and when to bias the lock.

use core::hint::cold_path;

use super::slots::{self, Table};
use super::state::*;
use super::wait::{Attempt, READING, Waiter};
use super::{Obstacle, RwLock, Status};
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use crate::raw::spin::{self, Backoff};
use crate::sys::Errno;
use crate::sys::clock::Deadline;

/// After a revocation, so many reads first give the writer a moment.
const COURTEOUS_READS: u32 = 4;
/// The slots that a reader tries before it counts itself. The models have only two.
const MOVES: u32 = if cfg!(loom) { 2 } else { 8 };

/// How many reads between writes repay the writer's look at every slot in use.
#[cfg(not(loom))]
#[inline]
pub(super) fn worthwhile_streak() -> u32 {
    8 + Table::local().map_or(0, Table::used)
}

/// In a model, either every counted read biases the lock or none does.
#[cfg(loom)]
pub(super) fn worthwhile_streak() -> u32 {
    if crate::sys::model::timing().thrashing { 0 } else { u32::MAX }
}

/// Whether a reader heeds the writers that wait, if the lock's kind lets them hold it back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    InTurn,
    Nesting,
}

impl RwLock {
    /// Takes a read hold. Fails with `ETIMEDOUT`, `EDEADLK` if the caller is the writer, or
    /// `EAGAIN` if there are too many holds.
    #[inline(always)]
    pub fn read(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.read_or(deadline, || self.read_counted(Manner::InTurn, deadline)).into()
    }

    /// Reads through the thread's slot, or else calls `otherwise`.
    #[inline(always)]
    pub(super) fn read_or(
        &self,
        deadline: Option<Deadline>,
        otherwise: impl FnOnce() -> Status,
    ) -> Status {
        let state = self.load();
        if !self.claim_slot(state) {
            cold_path();
            return otherwise();
        }
        // SeqCst as in `confirm_slot`.
        if self.state.load(SeqCst) != state.0 {
            return self.read_after_change(state, deadline);
        }
        Status(0)
    }

    /// [`read`](Self::read), but past waiting writers whatever the lock's kind, so that it can nest.
    #[inline]
    pub fn read_recursive(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.read_counted(Manner::Nesting, deadline).into() }
    }

    /// Fails with `EBUSY` where [`read`](Self::read) would wait for a holder, or with `EAGAIN`.
    #[inline]
    pub fn try_read(&self) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.try_read_counted(Manner::InTurn) }
    }

    /// Fails with `EBUSY` only if a writer holds the lock, or with `EAGAIN`.
    #[inline]
    pub fn try_read_recursive(&self) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.try_read_counted(Manner::Nesting) }
    }

    /// The first steps of [`read`](Self::read), which may fail even on a free lock.
    #[inline]
    pub fn read_unopposed(&self) -> bool {
        self.enter_slot() || self.enter_otherwise(true, false)
    }

    /// Releases a read hold, which any thread may have taken. Fails with `EINVAL` if there is none.
    #[inline(always)]
    pub fn unlock_read(&self) -> Result<(), Errno> {
        let state = self.load();
        let has_left = state.has(SLOTS) && slots::vacate(self.key(state));
        if has_left { Ok(()) } else { self.unlock_counted(state).into() }
    }

    #[inline(always)]
    fn is_biased_here(&self, state: State) -> bool {
        state.has(BIAS) && core::ptr::eq(self.table(), Table::local_address())
    }

    #[inline(always)]
    fn enter_slot(&self) -> bool {
        let state = self.load();
        self.claim_slot(state) && self.confirm_slot(state)
    }

    #[inline(always)]
    fn claim_slot(&self, state: State) -> bool {
        self.is_biased_here(state) && slots::claim(self.key(state))
    }

    /// Makes a claim a read hold if the bias of `state` still stands, and else ends it.
    #[inline(always)]
    fn confirm_slot(&self, state: State) -> bool {
        // SeqCst pairs with the `replace` that revokes the bias, and acquires from writers.
        let changes = State(self.state.load(SeqCst) ^ state.0);
        if changes.has(BIAS | EPOCH) {
            self.back_out(state);
            return false;
        }
        true
    }

    #[cold]
    #[inline(never)]
    fn back_out(&self, state: State) {
        slots::vacate(self.key(state));
    }

    /// For a thread that [`enter_slot`](Self::enter_slot) refused: a slot of its own, if that is
    /// what it lacked, or a counted hold if no writer is about.
    #[inline(always)]
    fn enter_otherwise(&self, may_bias: bool, may_rest: bool) -> bool {
        let (mut state, mut backoff) = (self.load(), Backoff::new(may_rest));
        loop {
            if self.is_biased_here(state) && self.enter_another_slot() {
                return true;
            }
            let is_quiet = !state.has(!READERS) || state.has(BIAS) && !state.has(ASLEEP);
            if !is_quiet || state.readers() >= MAX_READERS {
                return false;
            }
            let new = state.plus(READER);
            if self.replace(&mut state, new) {
                if may_bias {
                    self.note_read(new);
                }
                return true;
            }
            if backoff.lose(|| self.load().0) {
                state = self.load();
            }
        }
    }

    /// A counted hold would take the lock's cache line from every other reader, so this tries several.
    #[cold]
    fn enter_another_slot(&self) -> bool {
        (0..MOVES).take_while(|_| self.table().move_on()).any(|_| self.enter_slot())
    }

    /// For a thread that has claimed a slot, and then found that the word is no longer `state`.
    #[cold]
    #[inline(never)]
    fn read_after_change(&self, state: State, deadline: Option<Deadline>) -> Status {
        if self.confirm_slot(state) {
            Ok(()).into()
        } else {
            self.read_counted(Manner::InTurn, deadline)
        }
    }

    #[inline(never)]
    pub(super) fn read_counted(&self, manner: Manner, deadline: Option<Deadline>) -> Status {
        if self.enter_otherwise(true, deadline.is_none()) {
            Ok(())
        } else {
            self.read_contended(manner, deadline)
        }
        .into()
    }

    #[inline(never)]
    fn try_read_counted(&self, manner: Manner) -> Result<(), Errno> {
        // Tries never bias a lock: on glibc they work between processes even if it is not marked shared.
        if self.enter_otherwise(false, false) {
            Ok(())
        } else {
            self.attempt_read(manner, Waiter::TRYING).or_busy()
        }
    }

    #[cold]
    fn read_contended(&self, manner: Manner, deadline: Option<Deadline>) -> Result<(), Errno> {
        let is_just_revoked = || {
            self.load().0 & (SLOTS | BIAS | ROAMING | WRITERS_NEXT) == SLOTS
                && self.streak.load(Relaxed) < COURTEOUS_READS
        };
        // The writer may be waiting for this very thread.
        if is_just_revoked() && !slots::has_claims() {
            spin::for_lock(self, || !is_just_revoked());
        }
        self.wait(READING, deadline, |waiter| self.attempt_read(manner, waiter))
    }

    pub(super) fn attempt_read(&self, manner: Manner, waiter: Waiter) -> Attempt {
        let (kind, mut state) = (self.kind(), self.load());
        let mut backoff = Backoff::new(waiter.may_rest);
        loop {
            if state.has(WRITER) {
                return Attempt::Blocked(state, Obstacle::Holders);
            }
            let mut ended = if waiter.slept_in.is_some() { READERS_NEXT } else { 0 };
            let has_its_phase = || {
                kind == Kind::PhaseFair
                    && waiter.slept_in.is_some_and(|round| round != self.rounds.load(Relaxed))
            };
            if state.holds_back_readers(kind) && manner == Manner::InTurn && !has_its_phase() {
                match self.holders(state) {
                    None if waiter.overrides => ended |= WRITERS_NEXT,
                    held => return Attempt::Blocked(state, held.unwrap_or(Obstacle::Reservation)),
                }
            }
            if state.readers() >= MAX_READERS {
                return Attempt::Ended(Err(libc::EAGAIN));
            }
            let new = state.without(ended).plus(READER);
            if self.publish(&mut state, new) {
                if !waiter.overrides {
                    self.note_read(new);
                }
                // A peer would take a flag that outlived its readers for a waiting writer.
                if self.is_shared() && waiter.slept_in.is_some() && new.has(READERS_ASLEEP) {
                    self.hand_on_flags(READING);
                }
                return Attempt::Ended(Ok(()));
            }
            if backoff.lose(|| self.load().0) {
                state = self.load();
            }
        }
    }

    /// Called with a counted hold.
    #[inline]
    fn note_read(&self, state: State) {
        if state.has(BIAS | ROAMING) || self.is_shared() {
            return;
        }
        match self.streak.load(Relaxed) {
            streak if streak < worthwhile_streak() => self.streak.store(streak + 1, Relaxed),
            _ => self.bias(),
        }
    }

    /// Begins an epoch, unless a writer is next or the last one still has slot holders.
    #[cold]
    fn bias(&self) {
        let mut state = self.load();
        let is_barred = |state: State| state.has(BIAS | ROAMING | WRITERS_NEXT);
        let is_due = !is_barred(state) && self.slot_entries(state) == 0;
        let Some(table) = Table::local().filter(|_| is_due) else {
            return self.streak.store(COURTEOUS_READS, Relaxed);
        };
        // Each acquire pairs with the release in a racing reader, whose choice then stands.
        if self.serial.load(Acquire) == 0 {
            let _ = self.table.compare_exchange(0, table.signed_address(), Relaxed, Relaxed);
            let _ = self.serial.compare_exchange(0, self.table().new_serial(), AcqRel, Acquire);
        }
        self.streak.store(0, Relaxed);
        let (last, number) = (state.epoch(), self.rounds.fetch_add(1, Relaxed));
        while state.epoch() == last && !is_barred(state) {
            let new = state.biased(number);
            if self.replace(&mut state, new) {
                return;
            }
        }
    }

    #[inline(never)]
    fn unlock_counted(&self, mut state: State) -> Status {
        let is_quiet = state.readers() > 0 && !state.has(!READERS);
        if is_quiet
            && let new = state.minus(READER)
            && self.replace(&mut state, new)
        {
            return Ok(()).into();
        }
        self.unlock_among_others(state).into()
    }

    #[inline(never)]
    fn unlock_among_others(&self, mut state: State) -> Result<(), Errno> {
        while state.readers() > 0 {
            let new = state.minus(READER);
            if self.publish(&mut state, new) {
                return Ok(());
            }
        }
        self.unlock_for_another(state)
    }

    /// POSIX leaves it undefined to release another thread's read hold, but on glibc it works. Only
    /// its own thread may vacate an entry, so the hold is cancelled by a negative count.
    #[cold]
    fn unlock_for_another(&self, state: State) -> Result<(), Errno> {
        if !state.has(SLOTS) {
            return Err(if state.has(WRITER) { libc::EPERM } else { libc::EINVAL });
        }
        let state = self.update(|state| state.without(BIAS).with(ROAMING));
        let (table, key, entries) = (self.table(), self.key(state), self.slot_entries(state));
        // Read after the entries, as a thread with two holds may give up either first.
        let mut state = self.load();
        while state.readers() > 0 || state.has(SLOTS) && state.readers() + entries > 0 {
            let new = state.minus(READER);
            if self.publish(&mut state, new) {
                table.ring(key);
                return Ok(());
            }
        }
        Err(libc::EINVAL)
    }
}
