//! A lock in one word, for guarding a few instructions inside another primitive.
//!
//! | Word | Meaning |
//! |---|---|
//! | `FREE` | Nobody holds it. |
//! | `HELD` | Held, and the holder owes no wake-up. |
//! | `WANTED` | Held, and a thread may be asleep. A woken thread restores this for the others. |
//!
//! It is not fair: a sleeper can lose to newcomers any number of times.

use super::spin;
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::futex::{Futex, Scope};

const FREE: u32 = 0;
const HELD: u32 = 1;
const WANTED: u32 = 2;

/// All-zero bytes are a free lock. Every user of one lock passes the same [`Scope`].
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct WordLock(AtomicU32);

impl WordLock {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU32::new(FREE))
        }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        // Acquire pairs with the release in `unlock`.
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub fn lock(&self, scope: Scope) {
        if !self.try_lock() {
            self.lock_contended(scope);
        }
    }

    #[cold]
    fn lock_contended(&self, scope: Scope) {
        let take = || self.0.load(Relaxed) == FREE && self.try_lock();
        if spin::for_turn(take) {
            return;
        }
        // Acquire pairs with the release in `unlock`.
        while self.0.swap(WANTED, Acquire) != FREE {
            Futex::new(&self.0, scope).wait(WANTED, None);
        }
    }

    #[inline]
    pub fn unlock(&self, scope: Scope) {
        let futex = Futex::new(&self.0, scope);
        // Release pairs with the acquires above.
        if self.0.swap(FREE, Release) == WANTED {
            futex.wake(1);
        }
    }

    /// Frees the lock in a forked child, where its holder no longer exists.
    pub fn reset(&self) {
        self.0.store(FREE, Relaxed);
    }
}
