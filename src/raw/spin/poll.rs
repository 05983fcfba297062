//! The polling loop that every spin uses.

use super::score::Outcome;
use crate::arch::pause;
use crate::sys::clock::{MICROSECOND, Nanos, now};
use crate::sys::spinning_allowed;

/// Enough for a running thread to get through a short piece of work.
pub(super) const BRIEF: Nanos = 2 * MICROSECOND;
/// About what a sleep and a wake-up cost together. Two threads that keep waking each other only
/// get out of the kernel if one of them outlasts the other's wake-up.
pub(super) const WAKE_UP: Nanos = 50 * MICROSECOND;
/// Looks between readings of the clock, where there is no gap between them.
const LOOKS: u32 = 6;
/// The longest gap between looks.
pub(super) const LAST_GAP: Nanos = 400;

/// The width of the counts by which objects tell the policy how much gets done.
pub const PROGRESS_BITS: u32 = 22;

pub(super) fn steps_between(before: u32, after: u32) -> u32 {
    after.wrapping_sub(before) % (1 << PROGRESS_BITS)
}

/// Pauses at least once, and until `time`. Returns the time then.
pub(super) fn pause_until(time: Nanos) -> Nanos {
    loop {
        pause();
        let now = now();
        if now >= time {
            return now;
        }
    }
}

/// Polls `done` for `budget` from `start`, at gaps that double from `gap`.
#[inline]
pub(super) fn poll(
    start: Nanos,
    budget: Nanos,
    mut gap: Nanos,
    mut done: impl FnMut() -> bool,
) -> Outcome {
    let mut time = start;
    while spinning_allowed() && time - start < budget {
        for _ in 0..if gap == 0 { LOOKS } else { 1 } {
            if done() {
                return Outcome::of(true, time - start);
            }
            pause();
        }
        time = if gap == 0 { now() } else { pause_until(time + gap) };
        gap = (2 * gap).min(LAST_GAP);
    }
    Outcome::Failed
}

/// [`poll`] from now, where any success pays, however late it comes.
#[inline]
pub(super) fn poll_patiently(budget: Nanos, gap: Nanos, done: impl FnMut() -> bool) -> Outcome {
    Outcome::of(poll(now(), budget, gap, done) != Outcome::Failed, 0)
}

/// Polls `done` for a moment, whatever the thread's score.
pub fn briefly(done: impl FnMut() -> bool) -> bool {
    poll(now(), BRIEF, 0, done) != Outcome::Failed
}
