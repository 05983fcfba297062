//! The porch: where a condvar may move signalled sleepers, to be woken one for each unlock.

use super::Mutex;
use super::state::{FENCED, PORCH, is_held_and_fenced};
use crate::arch::Ordering::{Relaxed, Release};
use crate::sys::futex::{Futex, Scope};

impl Mutex {
    pub fn porch(&self) -> Futex {
        Self::porch_at(self)
    }

    /// The [`porch`](Self::porch) of a mutex that may be gone.
    pub fn porch_at(mutex: *const Self) -> Futex {
        let word = mutex.wrapping_byte_add(core::mem::offset_of!(Self, porch));
        Futex::new(word.cast(), Scope::Private)
    }

    /// As the holder, readies the mutex for sleepers on the porch.
    pub fn open_porch(&self) {
        let fence = |state| (state & FENCED == 0).then_some(state | FENCED);
        let _ = self.state.fetch_update(Relaxed, Relaxed, fence);
    }

    /// Whether an unlock is coming that would wake the porch. It may be out of date at once.
    pub fn is_porch_watched(&self) -> bool {
        is_held_and_fenced(self.state.load(Relaxed))
    }

    /// Accounts for `count` sleepers just moved to the porch. If no unlock is sure to see them, the
    /// result is true, and the caller must wake the first itself.
    #[must_use]
    pub fn admit(&self, count: u32) -> bool {
        self.porch.fetch_add(count, Relaxed);
        // Release pairs with the acquire in `release_to_line`.
        let unwatched = !is_held_and_fenced(self.state.fetch_or(PORCH, Release));
        if unwatched {
            self.leave_porch();
        }
        unwatched
    }

    /// Counts one wake-up on the porch, and returns how many were owed.
    pub(super) fn leave_porch(&self) -> u32 {
        self.porch.fetch_update(Relaxed, Relaxed, |owed| owed.checked_sub(1)).unwrap_or(0)
    }
}
