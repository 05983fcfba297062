//! An internal lock that a forked child finds free, whoever held it in the parent.
//!
//! Unlike `raw::fork_lock`, it is for fast paths, and lets a child reset what it guards. It is as
//! unfair as the [`WordLock`] inside it.

use crate::raw::lineage::Lineage;
use crate::raw::word_lock::WordLock;
use crate::sys::futex::Scope;

/// All-zero bytes are a free lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct InnerLock {
    lineage: Lineage,
    lock: WordLock,
}

impl InnerLock {
    const_fn! {
        pub fn new() -> Self {
            Self { lineage: Lineage::new(), lock: WordLock::new() }
        }
    }

    /// Takes the lock. If an ancestor used it last, `forget` runs before any thread gets it.
    #[inline]
    pub fn lock(&self, forget: impl FnOnce()) {
        self.lineage.adopt(|| {
            self.lock.reset();
            forget();
        });
        self.lock.lock(Scope::Private);
    }

    #[inline]
    pub fn unlock(&self) {
        self.lock.unlock(Scope::Private);
    }
}
