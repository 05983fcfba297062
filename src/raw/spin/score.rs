//! Each thread's score for a way of spinning, which decides how often it is tried.

use crate::sys::clock::{MICROSECOND, Nanos};
use crate::sys::thread::Odds;

/// The processor time that a sleep takes. A spin that takes more has not paid.
pub const SLEEP_COST: Nanos = 8 * MICROSECOND;
/// A way of spinning that always fails is still tried once in 2^`MAX_FAILURES` / 2 waits.
const MAX_FAILURES: u16 = 9;
/// What one failure adds to the score.
const FAILURE: u16 = 4;

/// How a spin went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Paid,
    /// It succeeded, but a sleep would have been cheaper.
    Overpaid,
    Failed,
}

impl Outcome {
    pub fn of(succeeded: bool, cost: Nanos) -> Self {
        match succeeded {
            true if cost <= SLEEP_COST => Self::Paid,
            true => Self::Overpaid,
            false => Self::Failed,
        }
    }
}

/// Runs `spin` unless the score says to skip it. True if it succeeded.
#[inline]
pub fn attempt(odds: &Odds, spin: impl FnOnce() -> Outcome) -> bool {
    attempt_with(odds, |failures| failures / 2, spin)
}

/// [`attempt`] for a spin whose failure costs what several successes have saved.
#[inline]
pub fn attempt_warily(odds: &Odds, spin: impl FnOnce() -> Outcome) -> bool {
    attempt_with(odds, |failures| failures.saturating_sub(1), spin)
}

/// `forgive` gives the score after a spin that paid.
#[inline]
fn attempt_with(odds: &Odds, forgive: fn(u16) -> u16, spin: impl FnOnce() -> Outcome) -> bool {
    if odds.skip.get() > 0 {
        odds.skip.set(odds.skip.get() - 1);
        return false;
    }
    let (outcome, failures) = (spin(), odds.failures.get());
    if outcome == Outcome::Paid {
        odds.failures.set(forgive(failures));
    } else {
        odds.failures.set((failures + FAILURE).min(MAX_FAILURES * FAILURE));
        odds.skip.set((1 << (failures / FAILURE)) / 2);
    }
    outcome != Outcome::Failed
}
