//! Upgradable reads and fair unlocks, for process-private locks.
//!
//! An upgradable hold is a read hold and the mutex `upgradable`. A thread never waits for one while it
//! has the other, so it keeps neither an upgrade nor a downgrade waiting. To upgrade, it sets `INTENT`,
//! which keeps other writers out as its read hold did. Then it gives that up, and waits as a writer.

use super::RwLock;
use super::state::*;
use super::wait::Role;
use crate::sys::Errno;
use crate::sys::clock::Deadline;
use crate::sys::futex::ALL;

impl RwLock {
    /// Takes the upgradable hold. Fails as [`read`](Self::read) does.
    pub fn read_upgradable(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        loop {
            match deadline {
                None => self.upgradable.lock(),
                Some(deadline) if self.upgradable.lock_until(deadline) => {}
                Some(_) => return Err(libc::ETIMEDOUT),
            }
            if self.enter_slot() || self.count_in() {
                return Ok(());
            }
            self.upgradable.unlock();
            self.read(deadline)?;
            if self.upgradable.try_lock() {
                return Ok(());
            }
            self.unlock_read()?;
        }
    }

    /// Takes the upgradable hold if that needs no wait for a holder.
    pub fn try_read_upgradable(&self) -> bool {
        self.upgradable.try_lock()
            && self.try_read().inspect_err(|_| self.upgradable.unlock()).is_ok()
    }

    /// Releases the upgradable hold, which the caller must have.
    #[inline]
    pub fn unlock_upgradable(&self) -> Result<(), Errno> {
        self.upgradable.unlock();
        self.unlock_read()
    }

    /// Turns the caller's upgradable hold into the write hold, with no writer in between. Fails with
    /// `ETIMEDOUT`, and then the caller has its upgradable hold still.
    pub fn upgrade(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if !self.try_upgrade() {
            let _ = self.update(|state| Some(state.with(INTENT)));
            self.unlock_read()?;
            self.wait(Role::Upgrader, deadline)?;
            self.upgradable.unlock();
        }
        Ok(())
    }

    /// [`upgrade`](Self::upgrade), if there is no other reader.
    pub fn try_upgrade(&self) -> bool {
        let is_alone = |state: State| state.readers() == 1 && !state.has(BIAS | REVOKING);
        let written = |state: State| state.plus_readers(-1).without(READERS_TURN).with(WRITE_HOLD);
        while let Err(state) = self.update(|state| is_alone(state).then(|| written(state))) {
            if !state.has(BIAS) {
                return false;
            }
            self.revoke_bias();
        }
        self.move_in(self.caller());
        self.upgradable.unlock();
        true
    }

    /// Turns the caller's upgradable hold into a plain read hold.
    pub fn downgrade_upgradable(&self) {
        self.upgradable.unlock();
    }

    /// Turns the caller's write hold into the upgradable hold.
    pub fn downgrade_to_upgradable(&self) {
        self.upgradable.lock();
        self.downgrade();
    }

    /// Whether a thread waits that the caller's read or write hold may be keeping out.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.load().has(WAITERS)
    }

    /// Whether a thread waits for the upgradable hold.
    #[inline]
    pub fn has_upgradable_waiters(&self) -> bool {
        self.upgradable.is_wanted()
    }

    /// Makes the caller's next unlock a fair one, by reserving the lock for the sleepers that it would
    /// wake. They are woken now, so that a turn for nobody can be taken back.
    pub fn reserve_for_sleeper(&self) {
        let (state, (readers, writers)) = (self.load(), self.futexes());
        let change = |change: fn(State) -> State| self.update(|state| Some(change(state)));
        let readers_go_next = state.readers_go_next(self.kind()) || !state.has(WRITERS_ASLEEP);
        if state.has(WRITER) && state.has(READERS_ASLEEP) && readers_go_next {
            let _ = change(|state| state.with(READERS_TURN));
            if readers.wake(ALL) > 0 {
                return;
            }
            let _ = change(|state| state.without(READERS_TURN));
        }
        if state.has(WRITERS_ASLEEP) {
            let _ = change(|state| state.with_turns(state.turns().max(1)));
            if writers.wake(1) == 0 {
                let _ =
                    change(|state| if state.turns() == 1 { state.with_turns(0) } else { state });
            }
        }
    }

    /// [`unlock_upgradable`](Self::unlock_upgradable), but sleepers go before newcomers.
    pub fn unlock_upgradable_fair(&self) -> Result<(), Errno> {
        self.reserve_for_sleeper();
        self.upgradable.unlock_fair();
        self.unlock_read()
    }
}
