//! The writers' side of the protocol.

use super::read::worthwhile_streak;
use super::state::*;
use super::wait::{Attempt, WRITING, Waiter};
use super::{NO_OWNER, Obstacle, RwLock, Status, slots};
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::Deadline;
use crate::sys::{Errno, thread};

impl RwLock {
    /// Takes the write hold. Fails with `ETIMEDOUT`, or `EDEADLK` if the caller has it.
    #[inline(always)]
    pub fn write(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.write_unopposed() { Ok(()) } else { self.write_contended(deadline).into() }
    }

    /// Takes the write hold if nobody holds the lock.
    #[inline]
    pub fn try_write(&self) -> bool {
        self.write_unopposed() || self.try_write_contended()
    }

    /// The first step of [`write`](Self::write), which may fail even on a free lock.
    #[inline(always)]
    pub fn write_unopposed(&self) -> bool {
        if self.is_shared() {
            return false;
        }
        let caller = thread::known_identity();
        let taken = caller != NO_OWNER && self.replace(&mut State(0), State(WRITE_HOLD));
        if taken {
            self.move_in(caller, 0);
        }
        taken
    }

    /// Releases the write hold, which the caller must have.
    #[inline(always)]
    pub fn unlock_write(&self) {
        self.owner.store(NO_OWNER, Relaxed);
        if !self.replace(&mut State(WRITE_HOLD), State(0)) {
            self.end_write(0);
        }
    }

    /// Turns the caller's write hold into a read hold, with no writer in between.
    pub fn downgrade(&self) {
        self.owner.store(NO_OWNER, Relaxed);
        self.end_write(READER);
    }

    #[cold]
    fn end_write(&self, kept: u64) {
        self.update(|state| state.without(WRITE_HOLD).plus(kept));
    }

    #[inline(always)]
    pub(super) fn move_in(&self, caller: u64, streak: u32) {
        self.owner.store(caller, Relaxed);
        self.streak.store(streak, Relaxed);
    }

    #[inline(never)]
    fn try_write_contended(&self) -> bool {
        // It would be a waste to revoke the bias.
        self.load().is_open() && self.attempt_write(Waiter::TRYING).or_busy().is_ok()
    }

    #[inline(never)]
    fn write_contended(&self, deadline: Option<Deadline>) -> Status {
        let result = self.attempt_write(Waiter::default()).or_busy();
        result.or_else(|_| self.wait(WRITING, deadline, |waiter| self.attempt_write(waiter))).into()
    }

    pub(super) fn attempt_write(&self, waiter: Waiter) -> Attempt {
        let mut state = self.load();
        loop {
            if self.is_upgrading(state) && !waiter.upgrades {
                return Attempt::Blocked(state, Obstacle::Holders);
            }
            if state.has(BIAS) {
                let revoked = state.without(BIAS);
                if !self.replace(&mut state, revoked) {
                    continue;
                }
                state = revoked;
                self.streak.store(0, Relaxed);
            }
            let is_reserved = state.has(self.reservations_against(waiter)) && !waiter.overrides;
            if let Some(obstacle) =
                self.holders(state).or(is_reserved.then_some(Obstacle::Reservation))
            {
                return Attempt::Blocked(state, obstacle);
            }
            let (had_slots, new) = (state.has(SLOTS), taken(state, waiter));
            if self.publish(&mut state, new) {
                // A thread that mostly reads lets the very next read bias the lock again.
                let reads =
                    had_slots && slots::take_claim_count() / 2 >= worthwhile_streak() as usize;
                self.move_in(self.caller(), if reads { u32::MAX } else { 0 });
                return Attempt::Ended(Ok(()));
            }
        }
    }
}

/// The state once `waiter` has taken the free lock. `SLEEPER_NEXT` goes with the idle phase.
fn taken(state: State, waiter: Waiter) -> State {
    let epoch = if state.has(SLOTS) { SLOTS | EPOCH | READERS } else { 0 };
    let claim = if waiter.has_waited { WRITERS_NEXT } else { 0 };
    let others = if waiter.was_woken { WRITERS_ASLEEP } else { 0 };
    state.without(epoch | claim | READERS_NEXT).without_idle_phase().with(WRITE_HOLD | others)
}
