//! The two ways in which the policy learns from what has gone wrong.

use crate::arch::AtomicU64;
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::Nanos;
use crate::sys::thread::Backoff;

/// A spin that always fails is still tried once in 2^`MAX_FAILURES` waits.
const MAX_FAILURES: u8 = 7;

/// Runs `spin`, but exponentially less often while it keeps failing.
#[inline]
pub fn attempt(backoff: &Backoff, spin: impl FnOnce() -> bool) -> bool {
    if let Some(skips) = backoff.skips.get().checked_sub(1) {
        backoff.skips.set(skips);
        return false;
    }
    let (has_paid, failures) = (spin(), backoff.failures.get());
    backoff.failures.set(if has_paid { failures / 2 } else { (failures + 1).min(MAX_FAILURES) });
    backoff.skips.set(if has_paid { 0 } else { (1 << failures) - 1 });
    has_paid
}

/// Holds the time that a risk loses to one part in `ratio`, beyond a first `allowance`. Its state is
/// the time by which the losses so far will be paid off.
pub struct Budget {
    pub ratio: Nanos,
    pub allowance: Nanos,
    /// A longer loss counts as this, as the process has probably been stopped.
    pub worst: Nanos,
}

impl Budget {
    pub fn allows(&self, paid_at: &AtomicU64, now: Nanos) -> bool {
        paid_at.load(Relaxed) <= now + self.ratio * self.allowance
    }

    /// Threads that lose the same stretch of time together pay for it once.
    pub fn charge(&self, paid_at: &AtomicU64, start: Nanos, end: Nanos) {
        if self.allows(paid_at, start) {
            let cost = self.ratio * (end - start).min(self.worst);
            paid_at.store(paid_at.load(Relaxed).max(end) + cost, Relaxed);
        }
    }
}
