//! An internal lock that a forked child finds free, whoever held it in the parent.
//!
//! It is a process-private [`WordLock`], and as unfair, behind a [`ForkGeneration`] that resets it once in
//! each process. A child may start from any single write made under the lock. So what it guards
//! must be valid after each one, or be reset through [`ForkLock::lock_resetting`].

use super::fork_generation::ForkGeneration;
use super::word_lock::WordLock;
use crate::sys::futex::Scope;

/// All-zero bytes are a free lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct ForkLock {
    generation: ForkGeneration,
    lock: WordLock,
}

impl ForkLock {
    const_fn! {
        pub fn new() -> Self {
            Self { generation: ForkGeneration::new(), lock: WordLock::new() }
        }
    }

    #[inline]
    pub fn lock(&self) {
        self.lock_resetting(|| ());
    }

    /// Takes the lock. If an ancestor used it last, `reset` runs before any thread gets it.
    #[inline]
    pub fn lock_resetting(&self, reset: impl FnOnce()) {
        self.generation.adopt(|| {
            self.lock.reset();
            reset();
        });
        self.lock.lock(Scope::Private);
    }

    #[inline]
    pub fn unlock(&self) {
        self.lock.unlock(Scope::Private);
    }

    /// Runs `body`, which must not unwind, under the lock.
    pub fn with<R>(&self, body: impl FnOnce() -> R) -> R {
        self.lock();
        let result = body();
        self.unlock();
        result
    }
}
