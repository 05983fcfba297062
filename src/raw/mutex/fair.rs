//! Fair unlocking: the holder gives a waiter one of the queue's turns.
//!
//! The lock is reserved, not handed over. So newcomers take it if no waiter comes in time, as after
//! any other turn.

use super::Mutex;

impl<Fields> Mutex<Fields> {
    /// Whether a waiter has parked, or is on its way back from that.
    #[inline]
    pub fn has_sleepers(&self) -> bool {
        !self.queue().is_quiet()
    }

    /// [`unlock`](Self::unlock), but a waiter that has parked goes before any newcomer.
    #[inline]
    pub fn unlock_fair(&self) {
        if self.has_sleepers() {
            self.grant_turn();
        }
        self.unlock();
    }

    #[cold]
    fn grant_turn(&self) {
        // The last waiter may have timed out just now.
        self.update(|queue| queue.with_turns(queue.turns().max((!queue.is_quiet()).into())));
    }
}
