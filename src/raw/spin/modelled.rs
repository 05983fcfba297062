//! The policy in the loom models, where the model's `Timing` decides instead of the clock.

use super::Contest;
use crate::sys::clock::Nanos;
use crate::sys::model::timing;

pub const PROGRESS_BITS: u32 = 22;

pub fn briefly(mut done: impl FnMut() -> bool) -> bool {
    (0..timing().polls).any(|_| done())
}

pub use {briefly as for_event, for_lock as for_guard, for_lock as for_lock_in};

/// The models cover both outcomes of a spin, so they count no spinners.
pub fn for_lock<T>(_: &T, acquired: impl FnMut() -> bool) -> bool {
    briefly(acquired)
}

pub fn for_event_in<T>(_: &T, _: impl Fn() -> u32, done: impl FnMut() -> bool) -> bool {
    briefly(done)
}

pub fn for_event_among(_: u32, _: impl Fn() -> u32, done: impl FnMut() -> bool) -> bool {
    briefly(done)
}

pub fn for_busy_lock<T>(_: &T, _: impl Fn() -> u32, acquired: impl FnMut() -> bool) -> Contest {
    match briefly(acquired) {
        true => Contest::Won,
        false if timing().thrashing => Contest::Surplus,
        false => Contest::Lost,
    }
}

pub fn forgo_event(_: u32) {}

pub fn for_hand_off(demand: impl FnOnce(), acquired: impl FnMut() -> bool) -> bool {
    demand();
    briefly(acquired)
}

pub fn honours_reservations() -> bool {
    true
}

pub fn note_unclaimed_reservation() {}

pub fn hesitate() -> bool {
    timing().polls > 0
}

pub fn settle() {}

pub struct Backoff {
    is_allowed: bool,
}

impl Backoff {
    pub fn new(is_allowed: bool) -> Self {
        Self { is_allowed }
    }

    pub fn lose(&mut self, _: impl Fn() -> u64) -> bool {
        self.is_allowed && timing().polls > 0
    }
}

pub fn give_way<T>(_: &T, _: impl Fn() -> u32) -> bool {
    timing().thrashing
}

pub fn is_regular(_: Nanos) -> bool {
    true
}

pub fn note_wait_ended(_: Nanos) {}

pub fn is_saturated(_: impl Fn() -> u32, is_held: impl Fn() -> bool) -> bool {
    is_held()
}

pub fn try_napping(nap: impl FnOnce() -> bool) {
    if timing().polls > 0 {
        nap();
    }
}
