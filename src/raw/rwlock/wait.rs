//! How a thread of either side waits, and how a reservation lapses.
//!
//! A thread that finds the lock free but reserved gives the other side `GRACE` to claim it, and then
//! takes it. That ends the reservation for all who waited behind it. The policy lets a thread that
//! has been let down ignore reservations for a while, which bounds what unclaimed ones cost it.

use super::state::*;
use super::wake::{READERS_BIT, UPGRADE_BIT, WRITERS_BIT};
use super::{Obstacle, RwLock, peers};
use crate::arch::Ordering::Relaxed;
use crate::raw::spin::{self, Backoff, GRACE};
use crate::sys::Errno;
use crate::sys::clock::{Deadline, Nanos, now};
use crate::sys::futex::{ALL, Wake};

/// The flags and the futex bitset of the readers or of the writers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Side {
    asleep: u64,
    next: u64,
    bitset: u32,
}

pub const READING: Side = Side { asleep: READERS_ASLEEP, next: READERS_NEXT, bitset: READERS_BIT };
pub const WRITING: Side = Side { asleep: WRITERS_ASLEEP, next: WRITERS_NEXT, bitset: WRITERS_BIT };
pub const UPGRADE: Side = Side { bitset: WRITERS_BIT | UPGRADE_BIT, ..WRITING };

/// What a thread brings to an attempt.
#[derive(Clone, Copy, Default)]
pub struct Waiter {
    /// It takes a free lock even if that is reserved.
    pub overrides: bool,
    /// It may have set its side's flags.
    pub has_waited: bool,
    /// The lock's `rounds` when it first went to sleep.
    pub slept_in: Option<u32>,
    /// Its last sleep took a wake-up.
    pub was_woken: bool,
    /// Any of its sleeps did.
    pub was_ever_woken: bool,
    /// It is the one that set `UPGRADING`.
    pub upgrades: bool,
    /// It has no deadline, so it may back off.
    pub may_rest: bool,
}

impl Waiter {
    /// A try-lock takes a lock that nobody holds.
    pub const TRYING: Self = Self {
        overrides: true,
        has_waited: false,
        slept_in: None,
        was_woken: false,
        was_ever_woken: false,
        upgrades: false,
        may_rest: false,
    };
}

pub enum Attempt {
    Ended(Result<(), Errno>),
    Blocked(State, Obstacle),
}

impl Attempt {
    fn has_ended(&self) -> bool {
        matches!(self, Self::Ended(_))
    }

    pub fn or_busy(self) -> Result<(), Errno> {
        if let Self::Ended(result) = self { result } else { Err(libc::EBUSY) }
    }
}

impl RwLock {
    /// Repeats `attempt` until it ends or the deadline passes.
    pub(super) fn wait(
        &self,
        side: Side,
        deadline: Option<Deadline>,
        attempt: impl Fn(Waiter) -> Attempt,
    ) -> Result<(), Errno> {
        let may_rest = deadline.is_none();
        let mut backoff = Backoff::new(may_rest);
        let mut waiter = Waiter { upgrades: side == UPGRADE, may_rest, ..Waiter::default() };
        let (mut wake, mut reserved_since) = (Wake::Changed, None);
        loop {
            let is_late = wake == Wake::TimedOut || deadline.is_some_and(Deadline::has_passed);
            let mut outcome = attempt(Waiter { overrides: waiter.overrides || is_late, ..waiter });
            waiter.overrides = false;
            if let Attempt::Blocked(mut state, _) = outcome {
                if self.is_written_by_caller() {
                    return Err(libc::EDEADLK);
                }
                if is_late {
                    if waiter.has_waited {
                        self.hand_on_flags(side);
                    }
                    return Err(libc::ETIMEDOUT);
                }
                waiter.has_waited = true;
                // If this fails, the claim is made before the sleep.
                let claimed = self.claim_turn(state, side, waiter);
                let _ = side != READING && claimed != state && self.replace(&mut state, claimed);
                if wake == Wake::Woken || wake == Wake::Changed && waiter.slept_in.is_none() {
                    spin::for_lock(self, || {
                        outcome = attempt(waiter);
                        outcome.has_ended()
                    });
                }
            }
            let (mut state, obstacle) = match outcome {
                Attempt::Ended(result) => return result,
                Attempt::Blocked(state, obstacle) => (state, obstacle),
            };
            if side == READING
                && let Some(result) = self.read_as_peer(state, deadline)
            {
                return result;
            }

            // Readers that come and go do not start the grace again: only a claim does.
            if state.has(WRITER) || side != READING && !state.has(self.reservations_against(waiter))
            {
                reserved_since = None;
            }
            let mut grace = 0;
            if obstacle == Obstacle::Reservation {
                grace = grace_left(&mut reserved_since);
                if grace == 0 {
                    waiter.overrides = true;
                    continue;
                }
            }

            waiter.slept_in.get_or_insert_with(|| self.rounds.load(Relaxed));
            let new = self.claim_turn(state, side, waiter).with(side.asleep);
            let futex = self.futex().bitset(side.bitset | peers::BITSET);
            // To publish an open lock would be to wake one's own side.
            let is_set = match state.is_open() {
                true => self.replace(&mut state, new),
                false => self.publish(&mut state, new),
            };
            wake = match obstacle {
                _ if !is_set => Wake::Changed,
                Obstacle::Holders => futex.wait(new.0 as u32, deadline),
                Obstacle::SlotHolders => self.sleep_on_slots(new, deadline),
                Obstacle::Reservation => futex.nap(new.0 as u32, grace),
            };
            if is_set {
                waiter.was_woken = wake == Wake::Woken;
                waiter.was_ever_woken |= waiter.was_woken;
            }
            // The other writers may be asleep until a woken one has had the lock.
            if wake == Wake::Changed && (side == READING || !waiter.was_ever_woken) {
                backoff.lose(|| self.load().0);
            }
        }
    }

    /// The flags that keep a free lock from a writer.
    pub(super) fn reservations_against(&self, writer: Waiter) -> u64 {
        let is_exempt = writer.was_ever_woken || writer.upgrades || self.is_shared();
        READERS_NEXT | (SLEEPER_NEXT * u64::from(!is_exempt))
    }

    /// `state` with what a waiter of this kind of lock may ask for.
    fn claim_turn(&self, state: State, side: Side, waiter: Waiter) -> State {
        match (side, self.kind()) {
            // It was woken, and a writer came first.
            (READING, Kind::PreferReaders) if waiter.was_woken => state.with(READERS_NEXT),
            (READING, _) | (_, Kind::PreferReaders) => state,
            _ => state.with(WRITERS_NEXT).without(BIAS),
        }
    }

    fn sleep_on_slots(&self, state: State, deadline: Option<Deadline>) -> Wake {
        let is_blocked = |entries| {
            let now = self.load();
            let changes = State(now.0 ^ state.0);
            !changes.has(SLOTS | EPOCH | ROAMING | WRITERS_NEXT) && entries > now.disowned_entries()
        };
        self.table().sleep(self.key(state), state.has(ROAMING), deadline, is_blocked)
    }

    /// Leaves the side's flags to another of its sleepers, or else takes them back.
    pub(super) fn hand_on_flags(&self, side: Side) {
        let futex = self.futex().bitset(side.bitset);
        if futex.wake(1) > 0 {
            return;
        }
        let state = self.update(|state| state.without(side.asleep | side.next));
        // Some may have gone to sleep just now, and those on the table have not been asked.
        futex.wake(ALL);
        if side != READING && state.has(SLOTS) && self.kind() != Kind::PreferReaders {
            self.table().ring(self.key(state));
        }
    }
}

/// How much longer a reservation that the caller first saw at `since` is good.
fn grace_left(since: &mut Option<Nanos>) -> Nanos {
    if !spin::honours_reservations() {
        return 0;
    }
    let time = now();
    let left = (*since.get_or_insert(time) + GRACE).saturating_sub(time);
    if left == 0 {
        spin::note_unclaimed_reservation();
    }
    left
}
