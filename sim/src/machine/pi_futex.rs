//! Priority-inheritance futexes. An unlock makes the first sleeper the holder, as Linux does. The
//! holder does not borrow its waiters' priority.

use super::Machine;
use super::futex::Key;

impl Machine {
    fn name_holder(&self, word: &mut u32, key: Key, holder: usize) {
        let has_waiters = self.sleepers(key).any(|id| id != holder);
        *word = (holder as u32 + 1) | if has_waiters { libc::FUTEX_WAITERS } else { 0 };
    }

    /// Takes the lock, or else marks it as wanted.
    pub(super) fn try_lock_pi(&mut self, word: &mut u32, key: Key) -> bool {
        let is_free = *word & libc::FUTEX_TID_MASK == 0;
        if is_free {
            self.name_holder(word, key, self.current);
        } else {
            *word |= libc::FUTEX_WAITERS;
        }
        is_free
    }

    /// False unless the current thread holds the lock.
    pub(super) fn unlock_pi(&mut self, word: &mut u32, key: Key) -> bool {
        if *word & libc::FUTEX_TID_MASK != self.current as u32 + 1 {
            return false;
        }
        match self.sleepers(key).next() {
            Some(first) => self.name_holder(word, key, first),
            None => *word = 0,
        }
        self.wake(key, 1, !0);
        true
    }
}
