//! The words at offsets 28 and 36, one of which is `__wrefs` in each version of glibc.
//!
//! Programs read the clock there, and clear the word so that `destroy` waits for nobody. Bit 0 stays
//! clear, since it marks a process-shared condvar.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::sys::clock::Clock;

const MONOTONIC: u32 = 2;
/// glibc counts waiters from this bit. Here it says that there has been one.
const WAITED: u32 = 8;

#[derive(Debug, Default)]
#[repr(C)]
pub struct Marks {
    newer: AtomicU32,
    unused: u32,
    older: AtomicU32,
}

impl Marks {
    #[inline]
    pub const fn new(clock: Clock) -> Self {
        let mark = if matches!(clock, Clock::Monotonic) { MONOTONIC } else { 0 };
        Self { newer: AtomicU32::new(mark), unused: 0, older: AtomicU32::new(mark) }
    }

    pub fn clock(&self) -> Clock {
        let marks = self.newer.load(Relaxed) | self.older.load(Relaxed);
        if marks & MONOTONIC == 0 { Clock::Realtime } else { Clock::Monotonic }
    }

    /// Whether there has been no waiter, or the program has said to forget them.
    #[inline]
    pub fn are_cleared(&self) -> bool {
        self.newer.load(Relaxed) & self.older.load(Relaxed) & WAITED == 0
    }

    #[inline]
    pub fn note_waiter(&self) {
        if self.are_cleared() {
            self.newer.fetch_or(WAITED, Relaxed);
            self.older.fetch_or(WAITED, Relaxed);
        }
    }
}
