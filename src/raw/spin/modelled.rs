//! Spinning in the loom models, where the model's `Timing` decides instead of the clock.

use crate::sys::model::timing;

pub fn briefly(mut done: impl FnMut() -> bool) -> bool {
    (0..timing().polls).any(|_| done())
}

pub use for_event_among as for_distant_event;
pub use {briefly as for_event, briefly as for_grant, briefly as for_lock};

pub fn for_event_among(_: impl Fn() -> u32, done: impl FnMut() -> bool) -> bool {
    briefly(done)
}

/// It would only repeat the polls of [`for_lock`].
pub fn eagerly(_: impl FnMut() -> bool) -> bool {
    false
}

pub fn skips_look() -> bool {
    false
}

pub fn note_look() {}

pub fn hesitate() -> bool {
    timing().polls > 0
}

pub fn settle() {}

pub fn note_collision() -> bool {
    timing().thrashing
}

pub fn give_way<T>(_: &T, _: impl Fn() -> u32) -> bool {
    timing().thrashing
}

pub fn is_better_off_alone(_: impl Fn() -> u32) -> bool {
    timing().thrashing
}
