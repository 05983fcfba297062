//! Fair unlocking, for process-private locks.
//!
//! The lock's kind already says which side goes next. All that a fair unlock adds is that the next
//! writer, or upgradable reader, is one that has slept. That is a reservation, and lapses as they do.

use super::RwLock;
use super::state::*;

impl RwLock {
    /// Whether a thread waits that the caller's read or write hold may be keeping out.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.load().has(ASLEEP | WRITERS_NEXT)
    }

    /// Whether a thread waits for the upgradable hold.
    #[inline]
    pub fn has_upgradable_waiters(&self) -> bool {
        self.gate.is_wanted()
    }

    /// Makes the unlock that follows a fair one. The caller must hold the lock.
    #[inline]
    pub fn reserve_for_sleeper(&self) {
        // The flag alone is often stale, and a reservation for nobody would idle the lock. So the
        // kernel is asked to move one sleeper to where it is.
        if self.load().has(WRITERS_ASLEEP) && self.futex().requeue(self.futex(), 1) > 0 {
            self.update(|state| state.with(SLEEPER_NEXT));
        }
    }

    /// [`unlock_upgradable`](Self::unlock_upgradable), but sleepers go before newcomers.
    pub fn unlock_upgradable_fair(&self) {
        self.reserve_for_sleeper();
        self.gate.open(true);
        self.count_out();
    }
}
