//! What the policy remembers of each thread. Only `raw::spin` gives the fields meaning.

use core::cell::Cell;

use crate::arch::AtomicU64;
use crate::sys::clock::Nanos;

/// How waiting has gone for this thread. Any value is safe.
#[derive(Default)]
#[repr(C)]
pub struct SpinHistory {
    pub lock: Backoff,
    pub events: EventRecord,
    /// The same for the program's own futex words, by a hash of the address.
    pub words: [EventRecord; 16],
    /// How many of its latest waits for events came in quick succession, and when the last began.
    pub run: Cell<u32>,
    pub event_at: Cell<Nanos>,
    /// When it last waited for a lock, and whether its present wait came soon after another.
    pub lock_at: Cell<Nanos>,
    pub is_regular: Cell<bool>,
    /// When it will have paid off the time that it has lost to unclaimed reservations.
    pub lapses_paid_at: AtomicU64,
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
    pub failures: Cell<u8>,
    /// Waits to go before the next attempt.
    pub skips: Cell<u8>,
}
