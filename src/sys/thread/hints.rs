//! What the locks remember of a thread only in order to be fast. Any value is safe, so threads may share it.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

/// The simulator counts and resets this kind, and the models have no policy.
#[cfg(not(loom))]
type Paid = crate::arch::AtomicU64;
#[cfg(loom)]
type Paid = Time;

/// Defines a `Cell` that threads may race on.
macro_rules! cell {
    ($name:ident, $atomic:ty, $value:ty) => {
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name($atomic);

        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $value {
                self.0.load(Relaxed)
            }

            #[inline(always)]
            pub fn set(&self, value: $value) {
                self.0.store(value, Relaxed);
            }
        }
    };
}

cell!(Flag, AtomicBool, bool);
cell!(Count, AtomicU8, u8);
cell!(Time, AtomicU64, u64);
cell!(Address, AtomicUsize, usize);

impl Time {
    /// Moves on to `now`, and returns the time that has passed.
    #[inline(always)]
    pub fn advance(&self, now: u64) -> u64 {
        let before = self.get();
        self.set(now);
        now.saturating_sub(before)
    }
}

/// Only `raw::spin` and the rwlock give the fields meaning.
#[derive(Default)]
#[repr(C)]
pub struct Hints {
    /// The address of the thread's slot in the rwlocks' table of readers, or 0.
    pub reader_slot: Address,
    /// When its last wait for an event began, and when it last waited for a lock.
    pub event_at: Time,
    pub lock_at: Time,
    /// When it will have paid off the time that it has lost to unclaimed reservations.
    pub lapses_paid_at: Paid,
    /// How many of its latest waits for events came in quick succession.
    pub run: Count,
    /// Whether its present wait for a lock came soon after another.
    pub is_regular: Flag,
    pub lock: Backoff,
    pub events: EventRecord,
    /// The same for the program's own futex words, by a hash of the address.
    pub words: [EventRecord; 16],
}

/// The records of the two spins for an event.
#[derive(Default)]
#[repr(C)]
pub struct EventRecord {
    pub brief: Backoff,
    pub long: Backoff,
}

/// The record of one way of spinning.
#[derive(Default)]
#[repr(C)]
pub struct Backoff {
    pub failures: Count,
    /// Waits to go before the next attempt.
    pub skips: Count,
}
