//! The spinlock: a [`WordLock`] that knows whether other processes use it.
//!
//! A waiter spins for a bounded time and then sleeps, so a preempted or lower-priority holder gets
//! to run. The states are the word lock's. It is not fair: a waiter can starve.

use super::word_lock::WordLock;
use crate::sys::futex::Scope;

/// All-zero bytes are a free, process-private lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct SpinLock {
    word: WordLock,
    shared: u32,
}

impl SpinLock {
    const_fn! {
        pub fn new(scope: Scope) -> Self {
            Self { word: WordLock::new(), shared: matches!(scope, Scope::Shared) as u32 }
        }
    }

    #[inline]
    fn scope(&self) -> Scope {
        if self.shared == 0 { Scope::Private } else { Scope::Shared }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        self.word.try_lock()
    }

    #[inline]
    pub fn lock(&self) {
        self.word.lock(self.scope());
    }

    #[inline]
    pub fn unlock(&self) {
        self.word.unlock(self.scope());
    }
}
