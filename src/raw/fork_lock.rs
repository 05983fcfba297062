//! A lock for slow paths, which a forked child finds free whoever held it.
//!
//! | Word | Meaning |
//! |---|---|
//! | 0 | Free. |
//! | This process's generation | Held. |
//! | Any other | Held by a thread of an ancestor, and so free. |
//!
//! What it guards must be valid after each single write, as a child may start from any of them.
//! Every unlock makes a system call. It is not fair: a sleeper can lose to newcomers.

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Release};
use crate::sys::futex::{Futex, Scope};
use crate::sys::process::generation;

/// All-zero bytes are a free lock.
#[derive(Debug, Default)]
pub struct ForkLock(AtomicU32);

impl ForkLock {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU32::new(0))
        }
    }

    pub fn lock(&self) {
        let held = generation();
        // Acquire pairs with the release in `unlock`.
        while self.0.swap(held, Acquire) == held {
            Futex::new(&self.0, Scope::Private).wait(held, None);
        }
    }

    pub fn unlock(&self) {
        let futex = Futex::new(&self.0, Scope::Private);
        // Release pairs with the acquire in `lock`.
        self.0.swap(0, Release);
        futex.wake(1);
    }

    /// Runs `body`, which must not unwind, under the lock.
    pub fn with<R>(&self, body: impl FnOnce() -> R) -> R {
        self.lock();
        let result = body();
        self.unlock();
        result
    }
}
