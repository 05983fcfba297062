//! Upgradable reads, for process-private locks.
//!
//! An upgradable hold is a counted read hold and the `gate`. A thread takes them in that order, and
//! gives the read hold back while it waits at the gate, so that it keeps no upgrade waiting.
//!
//! To upgrade, it trades its count for `UPGRADING` in one step. That keeps other writers out as the
//! count did, and it then waits for the readers as any writer does.

use super::RwLock;
use super::read::Manner;
use super::state::*;
use super::wait::{READING, UPGRADE, Waiter};
use crate::sys::clock::Deadline;
use crate::sys::{Errno, thread};

impl RwLock {
    /// Takes the upgradable hold. Fails as [`read`](Self::read) does.
    #[inline]
    pub fn read_upgradable(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        let enter = || self.count_in(deadline).map(|()| self.pass_gate());
        if self.gate.is_open() && enter()? { Ok(()) } else { self.gate.wait(deadline, enter) }
    }

    /// Takes the upgradable hold if that needs no wait for a holder.
    pub fn try_read_upgradable(&self) -> bool {
        !self.gate.is_held()
            && self.attempt_read(Manner::InTurn, Waiter::TRYING).or_busy().is_ok()
            && self.pass_gate()
    }

    /// Releases the upgradable hold, which the caller must have.
    #[inline]
    pub fn unlock_upgradable(&self) {
        self.gate.open(false);
        self.count_out();
    }

    /// Turns the caller's upgradable hold into the write hold, with no writer in between. Fails with
    /// `ETIMEDOUT`, and then the caller has its upgradable hold still.
    #[inline]
    pub fn upgrade(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.upgrade_by(|| self.wait(UPGRADE, deadline, |waiter| self.attempt_write(waiter)))
    }

    /// [`upgrade`](Self::upgrade), if there is no other reader.
    pub fn try_upgrade(&self) -> bool {
        let attempt = || self.attempt_write(Waiter { upgrades: true, ..Waiter::TRYING }).or_busy();
        self.load().readers() == 1 && self.upgrade_by(attempt).is_ok()
    }

    /// Turns the caller's upgradable hold into a plain read hold.
    pub fn downgrade_upgradable(&self) {
        self.gate.open(false);
    }

    /// Turns the caller's write hold into the upgradable hold.
    pub fn downgrade_to_upgradable(&self) {
        if !self.gate.close() {
            crate::sys::broken();
        }
        self.downgrade();
    }

    #[inline]
    fn upgrade_by(&self, write: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
        let mut state = State(READER);
        if self.replace(&mut state, State(WRITE_HOLD)) {
            self.move_in(thread::identity(), 0);
        } else {
            // This wakes nobody, as the lock is no freer for it.
            let traded = |state: State| state.minus(READER).with(UPGRADING);
            while let new = traded(state)
                && !self.replace(&mut state, new)
            {}
            write().inspect_err(|_| _ = self.update(|now| now.without(UPGRADING).plus(READER)))?;
        }
        self.gate.open(false);
        Ok(())
    }

    /// Takes a read hold that is not in a slot.
    #[inline]
    fn count_in(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        match self.replace(&mut State(0), State(READER)) {
            true => Ok(()),
            false => self.wait(READING, deadline, |it| self.attempt_read(Manner::InTurn, it)),
        }
    }

    #[inline]
    pub(super) fn count_out(&self) {
        self.update(|state| state.minus(READER));
    }

    /// Makes the caller's counted hold upgradable, or else releases it.
    #[inline]
    fn pass_gate(&self) -> bool {
        let passed = self.gate.close();
        if !passed {
            self.count_out();
        }
        passed
    }
}
