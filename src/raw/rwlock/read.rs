//! The readers' side of the protocol, and when to bias the lock.

use core::hint::cold_path;

use super::slots::{self, Claim, Table};
use super::state::*;
use super::{Kind, OVERFLOW_LANE, OVERFLOW_NAP, READER_LANE, RwLock};
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::Deadline;
use crate::sys::futex::Wake;

/// How many reads between writes repay the writer's look at every slot in use.
#[cfg(not(loom))]
#[inline]
pub(super) fn worthwhile_streak() -> u32 {
    8 + Table::local().used()
}

/// In a model, either every counted read biases the lock or none does.
#[cfg(loom)]
pub(super) fn worthwhile_streak() -> u32 {
    if crate::sys::model::timing().thrashing { 0 } else { u32::MAX }
}

impl RwLock {
    /// Takes a read hold. Fails with `ETIMEDOUT`, `EDEADLK` if the caller is the writer, or
    /// `EAGAIN` if there are too many holds.
    #[inline(always)]
    pub fn read(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.read_counted(self.kind(), deadline) }
    }

    /// [`read`](Self::read), but past waiting writers whatever the lock's kind, so that it can nest.
    #[inline]
    pub fn read_recursive(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.read_counted(Kind::PreferReaders, deadline) }
    }

    /// Fails with `EBUSY` where [`read`](Self::read) would wait, or with `EAGAIN`.
    #[inline]
    pub fn try_read(&self) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.try_read_counted(self.kind()) }
    }

    /// Fails with `EBUSY` only if a writer holds the lock, or with `EAGAIN`.
    #[inline]
    pub fn try_read_recursive(&self) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.try_read_counted(Kind::PreferReaders) }
    }

    /// Releases a read hold, which any thread may have taken. Fails with `EINVAL` if there is none.
    #[inline]
    pub fn unlock_read(&self) -> Result<(), Errno> {
        let left = self.leave_slot() || self.leave_wanted_slot();
        if left { Ok(()) } else { self.unlock_counted(self.load()) }
    }

    #[inline(always)]
    fn is_biased_here(&self) -> bool {
        self.load().has(BIAS) && core::ptr::eq(self.table(), Table::local())
    }

    /// For a thread that [`enter_slot`](Self::enter_slot) refused, if it lacked a slot of its own.
    #[inline]
    fn enter_new_slot(&self) -> bool {
        self.is_biased_here() && Table::local().move_on() && self.enter_slot()
    }

    #[inline(always)]
    fn enter_slot(&self) -> bool {
        if !self.is_biased_here() {
            return false;
        }
        let Some(claim) = slots::claim(self.key()) else { return false };
        // SeqCst pairs with the `replace` that turns the bias off, and acquires from writers.
        let biased = State(self.state.load(SeqCst)).has(BIAS);
        if !biased {
            cold_path();
            self.back_out(claim);
        }
        biased
    }

    #[cold]
    fn back_out(&self, claim: Claim) {
        if claim.vacate_exactly() {
            self.update(|state| state.without(STALLED));
        }
    }

    /// False if the caller has no slot hold on this lock, or a writer wants to hear of its end.
    #[inline(always)]
    pub(super) fn leave_slot(&self) -> bool {
        slots::has_claims() && slots::find_unmarked(self.key()).map(Claim::vacate).is_some()
    }

    /// False if the caller has no slot hold on this lock.
    #[inline]
    pub(super) fn leave_wanted_slot(&self) -> bool {
        slots::has_claims()
            && slots::find(self.key()).map(|claim| self.leave_and_wake(claim)).is_some()
    }

    /// Turns the hold into a counted one first, so that the write that wakes is the one that frees.
    #[cold]
    fn leave_and_wake(&self, claim: Claim) {
        self.update(|state| state.plus(READER));
        claim.vacate_exactly();
        self.update(|state| state.minus(READER).without(STALLED));
    }

    #[inline(never)]
    fn read_counted(&self, manner: Kind, deadline: Option<Deadline>) -> Result<(), Errno> {
        let entered = self.enter_new_slot() || self.count_in_unopposed();
        if entered { Ok(()) } else { self.read_contended(manner, deadline) }
    }

    #[inline(never)]
    fn try_read_counted(&self, manner: Kind) -> Result<(), Errno> {
        if self.enter_new_slot() || self.count_in_unopposed() {
            return Ok(());
        }
        self.forget_ancestors();
        self.count_in(&mut self.load(), manner, 0)
    }

    #[inline]
    fn count_in_unopposed(&self) -> bool {
        let mut state = self.load();
        while !state.has(WRITER | DRAINING | WAITERS) && state.readers() < MAX_READERS {
            let new = state.plus(READER);
            if self.replace(&mut state, new) {
                self.note_read(new);
                return true;
            }
        }
        false
    }

    /// Takes a counted hold and drops `registration`, unless a reader of that `manner` has to wait.
    fn count_in(&self, state: &mut State, manner: Kind, registration: u64) -> Result<(), Errno> {
        let phase = state.has(PHASE);
        while !state.blocks_readers(manner) && (registration == 0 || state.has(PHASE) == phase) {
            if registration == 0 && state.readers() >= MAX_READERS {
                return Err(libc::EAGAIN);
            }
            let mut new = state.minus(registration).plus(READER);
            if self.kind() == Kind::PreferReaders {
                // No reader sleeps while others read: they may be waiting for each other.
                new = new.admit_readers().without(WAKING * u64::from(registration != 0));
            }
            if self.publish(state, new) {
                self.note_read(new);
                return Ok(());
            }
        }
        Err(libc::EBUSY)
    }

    #[cold]
    fn read_contended(&self, manner: Kind, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.forget_ancestors();
        let mut state = self.load();
        if self.is_written_by_caller(state) {
            return Err(libc::EDEADLK);
        }
        // Give a draining writer its moment, unless it may be waiting for this very thread.
        let courtesy = if slots::has_claims() { 0 } else { DRAINING };
        let is_clear = |state: State| !state.blocks_readers(manner) && !state.has(courtesy);
        let is_late = || deadline.is_some_and(Deadline::has_passed);
        let mut outcome = Err(libc::EBUSY);
        let mut enter = || {
            state = self.load();
            if is_clear(state) {
                outcome = self.count_in(&mut state, manner, 0);
            }
            outcome != Err(libc::EBUSY)
        };
        if enter() || !is_late() && spin::for_lock(enter) {
            return outcome;
        }
        loop {
            match self.count_in(&mut state, manner, 0) {
                Err(libc::EBUSY) if is_late() => return Err(libc::ETIMEDOUT),
                Err(libc::EBUSY) => {}
                outcome => return outcome,
            }
            if state.0 & WAITING_READERS == WAITING_READERS {
                self.futex().lanes(OVERFLOW_LANE).nap(state.0 as u32, OVERFLOW_NAP);
                state = self.load();
                continue;
            }
            let new = state.plus(WAITING_READER);
            if self.replace(&mut state, new) {
                return self.wait_as_reader(new, manner, deadline);
            }
        }
    }

    fn wait_as_reader(
        &self,
        mut state: State,
        manner: Kind,
        deadline: Option<Deadline>,
    ) -> Result<(), Errno> {
        // Only where readers are preferred can a single wake-up reach one.
        let (waking, hungry) =
            if self.kind() == Kind::PreferReaders { (WAKING, HUNGRY) } else { (0, 0) };
        let (phase, mut wake) = (state.has(PHASE), Wake::Changed);
        while state.has(PHASE) == phase {
            if !state.blocks_readers(manner) {
                if self.count_in(&mut state, manner, WAITING_READER).is_ok() {
                    break;
                }
                continue;
            }
            let new = match wake {
                Wake::TimedOut => state.minus(WAITING_READER),
                Wake::Woken => state.with(hungry),
                _ => state,
            };
            let new = new.without(waking);
            // The lock is held or a writer is on its way, so nobody needs waking.
            if new != state && !self.replace(&mut state, new) {
                continue;
            }
            if wake == Wake::TimedOut {
                return Err(libc::ETIMEDOUT);
            }
            wake = self.futex().lanes(READER_LANE).wait(new.0 as u32, deadline);
            state = self.load();
        }
        Ok(())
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

    #[cold]
    fn bias(&self) {
        self.forget_ancestors();
        self.streak.store(0, Relaxed);
        // Each acquire pairs with the release in a racing reader, whose choice then stands.
        if self.serial.load(Acquire) == 0 {
            let here = core::ptr::from_ref(Table::local()).expose_provenance() as u64;
            let _ = self.table.compare_exchange(0, here, Relaxed, Relaxed);
            let _ = self.serial.compare_exchange(0, self.table().new_serial(), AcqRel, Acquire);
        }
        self.update(|state| {
            let barred = state.has(DRAINING | ROAMING) || state.blocks_readers(self.kind());
            if barred { state } else { state.with(BIAS | SLOTS) }
        });
    }

    #[inline]
    pub(super) fn unlock_counted(&self, mut state: State) -> Result<(), Errno> {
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
            return Err(libc::EINVAL);
        }
        let holders = self.slot_holders(self.update(|state| state.without(BIAS).with(ROAMING)));
        let mut state = self.load();
        while state.has(SLOTS) && state.readers() + holders > 0 || state.readers() > 0 {
            let new = state.minus(READER).without(STALLED);
            if self.publish(&mut state, new) {
                return Ok(());
            }
        }
        Err(libc::EINVAL)
    }
}
