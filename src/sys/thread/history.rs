//! What the spinning policy remembers of each thread. Only `raw::spin` gives the fields meaning.

use core::cell::Cell;

use crate::sys::clock::Nanos;

/// How spinning has paid for this thread. Any value is safe.
#[derive(Default)]
#[repr(C)]
pub struct SpinHistory {
    pub lock: Odds,
    pub hand_off: Odds,
    pub nap: Odds,
    pub poll: Odds,
    pub long_poll: Odds,
    pub yields: Odds,
    /// How many of its latest waits for events came in quick succession, and when the last was.
    pub run: Cell<u32>,
    pub waited_at: Cell<Nanos>,
    /// The time that its yields have saved lately.
    pub savings: Cell<Nanos>,
    /// When its last wait for a lock ended.
    pub lock_wait_ended_at: Cell<Nanos>,
    /// When it will have forgiven the waiters for which it kept a lock free in vain.
    pub forgives_at: Cell<Nanos>,
    pub pace: Pace,
}

/// A measurement of the one lock on which this thread keeps colliding.
#[derive(Default)]
#[repr(C)]
pub struct Pace {
    /// The lock's address. It is only compared.
    pub lock: Cell<usize>,
    /// When the sample began, or ended once there is a `lead`.
    pub since: Cell<Nanos>,
    /// The lock's count of releases when the sample began.
    pub releases: Cell<u32>,
    pub collisions: Cell<u32>,
    /// The lock's rate during the sample.
    pub together: Cell<i32>,
    /// What standing aside has gained lately. 0 during a sample.
    pub lead: Cell<i32>,
    /// How often the thread has stood aside since the sample.
    pub streak: Cell<u32>,
    /// Not 0 if the thread has lately waited for an event.
    pub dependent: Cell<u32>,
    /// Recent trials that gained nothing.
    pub failures: Cell<u32>,
}

/// The record of one way of spinning.
#[derive(Default)]
#[repr(C)]
pub struct Odds {
    /// A score that failures raise and successes lower.
    pub failures: Cell<u16>,
    /// Waits to go before the next attempt.
    pub skip: Cell<u16>,
}
