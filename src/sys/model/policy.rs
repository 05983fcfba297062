//! `raw::spin` in the models, where the model's [`Timing`](super::Timing) gives the answers.

use super::timing;
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Wake};

pub use crate::sys::clock::now as time;

pub fn for_lock(mut acquired: impl FnMut() -> bool) -> bool {
    (0..timing().polls).any(|_| acquired())
}

pub use for_lock as for_turn;

/// To the other threads, a nap is a preemption.
pub fn nap(is_busy: impl Fn() -> bool) {
    for_lock(is_busy);
}

pub fn for_event(_: Option<Deadline>, happened: impl FnMut() -> bool) -> bool {
    for_lock(happened)
}

pub fn for_claimant(futex: Futex, expected: u32, is_unchanged: impl FnOnce() -> bool) -> Wake {
    if !timing().reservations_lapse {
        return futex.wait(expected, None);
    }
    match futex.nap(expected, 1) {
        Wake::Elapsed if !is_unchanged() => Wake::Changed,
        wake => wake,
    }
}

pub fn likes_bias(_: u32, _: u64) -> bool {
    timing().biases
}
