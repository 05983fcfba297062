//! An internal lock that a forked child finds free, whoever held it in the parent.
//!
//! | Bits of `epoch` | Meaning |
//! |---|---|
//! | 0 | `REPAIRING`: one thread is resetting the lock and what it guards. |
//! | 32–63 | The process generation that last used the lock; 0 if none has. |
//!
//! It is as unfair as the [`WordLock`] inside it.

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::spin;
use crate::raw::word_lock::WordLock;
use crate::sys::clock::{MICROSECOND, Nanos};
use crate::sys::futex::{Futex, Scope};
use crate::sys::process;

const REPAIRING: u64 = 1;
/// A repair is a few stores and ends without a wake-up, so that first use needs no system call.
const REPAIR_NAP: Nanos = 100 * MICROSECOND;

/// All-zero bytes are a free lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct ForkLock {
    epoch: AtomicU64,
    lock: WordLock,
}

impl ForkLock {
    const_fn! {
        pub fn new() -> Self {
            Self { epoch: AtomicU64::new(0), lock: WordLock::new() }
        }
    }

    /// Takes the lock. On first use in a process, `forget` runs before any thread gets it.
    #[inline]
    pub fn lock(&self, forget: impl FnOnce()) {
        let current = u64::from(process::generation()) << 32;
        // Acquire pairs with the release in `repair`.
        if self.epoch.load(Acquire) != current {
            self.repair(current, forget);
        }
        self.lock.lock(Scope::Private);
    }

    #[cold]
    fn repair(&self, current: u64, forget: impl FnOnce()) {
        let begin = |epoch| (epoch & !REPAIRING != current).then_some(current | REPAIRING);
        if self.epoch.fetch_update(Relaxed, Relaxed, begin).is_ok() {
            self.lock.reset();
            forget();
            // Release pairs with the acquires in `lock` and below.
            self.epoch.swap(current, Release);
            return;
        }
        let repaired = || self.epoch.load(Acquire) == current;
        while !repaired() && !spin::briefly(repaired) {
            Futex::low_half(&self.epoch, Scope::Private).patrol(REPAIRING as u32, REPAIR_NAP, None);
        }
    }

    #[inline]
    pub fn unlock(&self) {
        self.lock.unlock(Scope::Private);
    }
}
