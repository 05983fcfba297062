//! Which mutex a condvar's sleepers use, so that a signal can move them to its porch.
//!
//! A sleeper is counted here from before it sleeps until after it wakes, and its mutex lives at
//! least that long. So whoever holds `guard` and finds a sleeper may use the mutex.

use crate::arch::Ordering::Relaxed;
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::lineage::Lineage;
use crate::raw::mutex::Mutex;
use crate::raw::word_lock::WordLock;
use crate::sys::futex::{ALL, Scope::Private};

/// In `count`: the sleepers use different mutexes, which glibc tolerates, or one without a porch.
const NO_PORCH: u32 = 2;
const SLEEPER: u32 = 4;

/// `guard` orders all accesses to the other fields.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Sleepers {
    /// The address of the first sleeper's mutex, or 0.
    mutex: AtomicU64,
    guard: WordLock,
    /// The whole condvar's.
    pub lineage: Lineage,
    /// How many of the sleepers have a deadline.
    timed: AtomicU32,
    count: AtomicU32,
}

impl Sleepers {
    const_fn! {
        pub fn new() -> Self {
            Self {
                mutex: AtomicU64::new(0),
                guard: WordLock::new(),
                lineage: Lineage::new(),
                timed: AtomicU32::new(0),
                count: AtomicU32::new(0),
            }
        }
    }

    /// Forgets the threads of a forked child's parent.
    pub fn reset(&self) {
        self.guard.reset();
        self.timed.store(0, Relaxed);
        self.count.store(0, Relaxed);
    }

    pub fn add(&self, mutex: Option<&Mutex>, timed: bool) {
        let address = mutex.map_or(0, |mutex| core::ptr::from_ref(mutex) as u64);
        self.guard.lock(Private);
        let mut count = self.count.load(Relaxed);
        if count < SLEEPER {
            self.mutex.store(address, Relaxed);
            count = 0;
        }
        if address == 0 || address != self.mutex.load(Relaxed) {
            count |= NO_PORCH;
        }
        self.count.store(count + SLEEPER, Relaxed);
        self.timed.store(self.timed.load(Relaxed) + u32::from(timed), Relaxed);
        self.guard.unlock(Private);
    }

    /// True if the caller was the only sleeper.
    pub fn remove(&self, timed: bool) -> bool {
        self.guard.lock(Private);
        let count = self.count.load(Relaxed) - SLEEPER;
        self.count.store(count, Relaxed);
        self.timed.store(self.timed.load(Relaxed) - u32::from(timed), Relaxed);
        self.guard.unlock(Private);
        count < SLEEPER
    }

    /// Calls `body` with the sleepers' mutex and whether any of them has a deadline, while none can
    /// come or go. Never waits: without such a mutex, or if the guard is taken, the result is `None`.
    pub fn with_mutex<R>(&self, body: impl FnOnce(&Mutex, bool) -> Option<R>) -> Option<R> {
        if !self.guard.try_lock() {
            return None;
        }
        let count = self.count.load(Relaxed);
        let mut result = None;
        if count >= SLEEPER && count & NO_PORCH == 0 {
            // SAFETY: a counted sleeper borrows the mutex, and cannot leave without the guard.
            let mutex = unsafe { &*(self.mutex.load(Relaxed) as *const Mutex) };
            result = body(mutex, self.timed.load(Relaxed) > 0);
        }
        self.guard.unlock(Private);
        result
    }

    /// Wakes any sleepers that were moved to the porch, without waiting for an unlock.
    pub fn clear_porch(&self) {
        self.guard.lock(Private);
        let (count, mutex) = (self.count.load(Relaxed), self.mutex.load(Relaxed));
        self.guard.unlock(Private);
        if count >= SLEEPER && mutex != 0 {
            Mutex::porch_at(mutex as *const Mutex).wake(ALL);
        }
    }
}
