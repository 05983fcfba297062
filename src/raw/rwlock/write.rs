//! The writers' side of the protocol.

use super::read::worthwhile_streak;
use super::state::*;
use super::{Kind, OVERFLOW_LANE, OVERFLOW_NAP, RwLock, WRITER_LANE, slots};
use crate::arch::Ordering::Relaxed;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::{Deadline, MILLISECOND, Nanos, SECOND};
use crate::sys::futex::Wake;

/// A stalled writer looks again after this long, and then twice as long each time.
const FIRST_PATROL: Nanos = 2 * MILLISECOND;
const LONGEST_PATROL: Nanos = SECOND;

/// How an attempt ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Taken,
    /// A writer or a counted reader is in the way.
    Held,
    /// Slot holders stayed.
    SlotsHeld,
}

impl RwLock {
    /// Takes the write hold. Fails with `ETIMEDOUT`, or `EDEADLK` if the caller has it.
    #[inline]
    pub fn write(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.take_unopposed() { Ok(()) } else { self.write_contended(deadline) }
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        self.take_unopposed() || self.try_write_contended()
    }

    /// Releases the write hold, which the caller must have.
    #[inline]
    pub fn unlock_write(&self) {
        self.owner.store(0, Relaxed);
        let mut state = self.load();
        let new = state.without(WRITER | HUNGRY);
        if state.has(WAITERS) || !self.replace(&mut state, new) {
            self.end_write(0);
        }
    }

    /// Turns the caller's write hold into a read hold, with no writer in between.
    pub fn downgrade(&self) {
        self.owner.store(0, Relaxed);
        self.end_write(READER);
    }

    #[cold]
    fn end_write(&self, kept: u64) {
        self.forget_ancestors();
        let kind = self.kind();
        self.update(|state| state.plus(kept).end_write(kind));
    }

    #[inline(always)]
    fn take_unopposed(&self) -> bool {
        let mut state = self.load();
        let new = state.with(WRITER);
        let taken =
            !state.has(WRITER | DRAINING | SLOTS | READERS) && self.replace(&mut state, new);
        if taken {
            self.move_in(0);
        }
        taken
    }

    #[inline]
    fn move_in(&self, streak: u32) {
        self.owner.store(self.caller(), Relaxed);
        self.streak.store(streak, Relaxed);
    }

    #[cold]
    fn try_write_contended(&self) -> bool {
        self.forget_ancestors();
        self.attempt(0, false) == Attempt::Taken
    }

    /// Takes the lock and drops `registration`, if no hold is in the way.
    fn attempt(&self, registration: u64, patient: bool) -> Attempt {
        let mut state = self.load();
        while state.is_open() {
            if state.has(SLOTS) {
                let new = state.without(BIAS).with(DRAINING);
                if self.replace(&mut state, new) {
                    return self.drain(registration, patient);
                }
            } else {
                let new = taken(state, registration);
                if self.replace(&mut state, new) {
                    self.move_in(0);
                    return Attempt::Taken;
                }
            }
        }
        Attempt::Held
    }

    /// Counts the slot holders, spinning for them to leave if `patient`, and ends `DRAINING`.
    fn drain(&self, registration: u64, patient: bool) -> Attempt {
        let (table, key) = (self.table(), self.key());
        let mut holders = 0;
        let mut drained = || {
            holders = table.count(key);
            holders == 0 || holders + self.load().readers() <= 0
        };
        let _ = drained() || patient && spin::for_lock(drained);

        let mut state = self.load();
        loop {
            let mut new = state.without(DRAINING);
            let outcome = if state.readers() + holders <= 0 {
                new = taken(new.without(SLOTS | READERS), registration);
                Attempt::Taken
            } else if holders == 0 {
                new = new.without(SLOTS | STALLED);
                Attempt::Held
            } else {
                Attempt::SlotsHeld
            };
            // A registered writer is awake and will look again, so it need not wake another.
            if outcome != Attempt::Taken && registration != 0 {
                new = new.with(WAKING);
            }
            if !self.publish(&mut state, new) {
                continue;
            }
            if outcome == Attempt::Taken {
                if state.has(ROAMING) {
                    // Disowns the entries whose holds other threads released.
                    self.serial.store(0, Relaxed);
                }
                // A thread that mostly reads lets the very next read bias the lock again.
                let reads = slots::take_claim_count() / 2 >= worthwhile_streak() as usize;
                self.move_in(if reads { u32::MAX } else { 0 });
            }
            return outcome;
        }
    }

    /// Attempts and spins, unless the deadline has passed.
    fn strive(&self, registration: u64, is_late: bool) -> Attempt {
        let mut outcome = self.attempt(registration, !is_late);
        if outcome == Attempt::Held && !is_late {
            spin::for_lock(|| {
                outcome = self.attempt(registration, true);
                outcome != Attempt::Held
            });
        }
        outcome
    }

    #[cold]
    fn write_contended(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.forget_ancestors();
        if self.is_written_by_caller(self.load()) {
            return Err(libc::EDEADLK);
        }
        // A waiting writer that holds back counted readers must hold back slot readers too.
        let bias = if self.kind() == Kind::PreferReaders { 0 } else { BIAS };
        loop {
            let is_late = deadline.is_some_and(Deadline::has_passed);
            match self.strive(0, is_late) {
                Attempt::Taken => return Ok(()),
                _ if is_late => return Err(libc::ETIMEDOUT),
                _ => {}
            }
            let mut state = self.load();
            while state.0 & WAITING_WRITERS != WAITING_WRITERS {
                let new = state.plus(WAITING_WRITER).without(bias).with(WAKING);
                if self.replace(&mut state, new) {
                    return self.wait_as_writer(deadline);
                }
            }
            self.futex().lanes(OVERFLOW_LANE).nap(state.0 as u32, OVERFLOW_NAP);
        }
    }

    fn wait_as_writer(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        let mut span = FIRST_PATROL;
        let mut outcome = self.attempt(WAITING_WRITER, false);
        while outcome != Attempt::Taken {
            let wake = self.sleep_as_writer(outcome, span, deadline);
            if wake == Wake::Elapsed {
                span = LONGEST_PATROL.min(2 * span);
            }
            outcome = self.strive(WAITING_WRITER, wake != Wake::Woken);
            // A busy lock can keep a writer from ever falling asleep, so the clock is asked too.
            let is_late = wake == Wake::TimedOut || deadline.is_some_and(Deadline::has_passed);
            if is_late && outcome != Attempt::Taken {
                self.update(|state| state.minus(WAITING_WRITER).without(WAKING | STALLED));
                return Err(libc::ETIMEDOUT);
            }
        }
        Ok(())
    }

    fn sleep_as_writer(&self, outcome: Attempt, span: Nanos, deadline: Option<Deadline>) -> Wake {
        let futex = self.futex().lanes(WRITER_LANE);
        let mut state = self.load();
        let stalls = outcome == Attempt::SlotsHeld && state.has(SLOTS) && !state.has(DRAINING);
        let new = match stalls {
            true => state.without(WAKING).with(STALLED),
            false if state.is_open() => return Wake::Changed,
            false => state.without(WAKING | STALLED),
        };
        if !self.replace(&mut state, new) {
            Wake::Changed
        } else if !stalls {
            futex.wait(new.0 as u32, deadline)
        } else if self.table().mark_wanted(self.key()) + self.load().readers().min(0) > 0 {
            futex.patrol(new.0 as u32, span, deadline)
        } else {
            Wake::Changed
        }
    }
}

/// The state once a writer has taken the lock.
fn taken(state: State, registration: u64) -> State {
    let waking = if registration == 0 { 0 } else { WAKING };
    state.minus(registration).without(waking | STALLED).with(WRITER)
}
