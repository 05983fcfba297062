//! Which waits are recorded in full, and how many each of them stands for.
//!
//! Telling the holder of a wait, and booking it, takes several cache misses. A thread that waits all
//! the time therefore does so for a random sample. It still times every wait and shows it in its own
//! record, so no long wait and no deadlock goes unseen.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::{Nanos, mix};

/// A thread may wait once in this long, and so many times more, before its waits are sampled.
const INTERVAL: Nanos = 500_000;
const BURST: u64 = 256;
/// It must make up for this many before they are exact again, so that a preemption changes nothing.
const MARGIN: u64 = 32;
/// So many of such threads' waits for one object are exact all the same.
const QUOTA: u32 = 1000;
/// One wait in so many is in the sample.
const SAMPLE: u64 = 16;
/// A wait of this length is always booked, and stands only for itself.
pub const LONG_WAIT: Nanos = 250_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    Exact,
    Skipped,
    Sampled,
}

impl Weight {
    /// How many waiters the lock's ledger counts for it.
    #[inline]
    pub fn waiters(self) -> u64 {
        match self {
            Self::Exact => 1,
            Self::Skipped => 0,
            Self::Sampled => SAMPLE,
        }
    }

    /// How many waits are booked for it, if it has lasted for `span`.
    #[inline]
    pub fn waits(self, span: Nanos) -> u64 {
        if span >= LONG_WAIT { 1 } else { self.waiters() }
    }
}

/// The time at which a wait began, with its [`Weight`] in the two low bits. 0 is no wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Start(pub(crate) u64);

impl Start {
    #[inline]
    pub fn new(now: Nanos, weight: Weight) -> Self {
        Self(now & !3 | weight as u64)
    }

    #[inline]
    pub fn time(self) -> Nanos {
        self.0 & !3
    }

    #[inline]
    pub fn weight(self) -> Weight {
        [Weight::Exact, Weight::Skipped, Weight::Sampled, Weight::Exact][self.0 as usize & 3]
    }
}

/// How fast a thread waits.
#[derive(Default)]
#[repr(C)]
pub struct Rate {
    /// The time at which its waits so far would be due, at one in each [`INTERVAL`].
    due: AtomicU64,
    /// A hash of all its draws. One of the time alone would depend on whether the last wait was booked.
    dice: AtomicU64,
}

impl Rate {
    /// Whether the thread's waits are being sampled.
    #[inline]
    pub fn is_high(&self, now: Nanos) -> bool {
        self.due.load(Relaxed).saturating_sub(now) >= BURST * INTERVAL
    }

    /// Counts a wait that begins now, and draws its weight.
    #[inline]
    pub fn draw(&self, now: Nanos) -> Weight {
        let (is_high, due) = (self.is_high(now), self.due.load(Relaxed).saturating_add(INTERVAL));
        self.due.store(due.clamp(now, now + (BURST + MARGIN) * INTERVAL), Relaxed);
        let dice = mix(self.dice.load(Relaxed), now);
        self.dice.store(dice, Relaxed);
        match is_high {
            false => Weight::Exact,
            true if dice < u64::MAX / SAMPLE => Weight::Sampled,
            true => Weight::Skipped,
        }
    }
}

/// Keeps an object's first waits out of the sample, so that one which is seldom waited for cannot be missed.
#[repr(C)]
pub struct Quota(AtomicU32);

impl Quota {
    /// Counts a wait. True if it may be sampled.
    #[inline]
    pub fn spend(&self) -> bool {
        self.is_exceeded() || self.0.fetch_add(1, Relaxed) >= QUOTA
    }

    /// Whether the object's figures are estimates.
    #[inline]
    pub fn is_exceeded(&self) -> bool {
        self.0.load(Relaxed) > QUOTA
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOOT: Nanos = 1 << 40;

    #[test]
    fn a_burst_and_a_steady_rate_are_exact() {
        let rate = Rate::default();
        let times = (0..BURST).chain((1..10_000).map(|step| step * INTERVAL + BURST));
        assert!(times.map(|time| rate.draw(BOOT + time)).all(|it| it == Weight::Exact));
    }

    #[test]
    fn the_time_that_a_sampled_wait_takes_does_not_sway_the_next_draws() {
        for (gap, extra) in (5..15).flat_map(|gap| (1..20).map(move |it| (10 * gap, 10 * it))) {
            let (rate, mut now, mut booked) = (Rate::default(), BOOT, 0);
            for _ in 0..50_000 {
                let weight = rate.draw(now);
                booked += weight.waiters();
                now += if weight == Weight::Skipped { gap } else { gap + extra };
            }
            assert!(booked.abs_diff(50_000) < 4000, "{booked} at {gap} and {extra}");
        }
    }

    #[test]
    fn fast_waits_at_alternate_places_are_each_estimated_fairly_and_then_turn_exact() {
        const WAITS: u64 = 200_000;
        for gap in [40, 1000, 1024, 30_000] {
            let (rate, mut booked, mut recorded) = (Rate::default(), [0; 2], 0);
            for step in 0..2 * WAITS {
                let weight = rate.draw(BOOT + step * gap);
                booked[step as usize % 2] += weight.waits(gap);
                recorded += u64::from(weight != Weight::Skipped);
            }
            assert!(booked.iter().all(|count| count.abs_diff(WAITS) < WAITS / 25), "{booked:?}");
            assert!(recorded < WAITS / 7);
            assert_eq!(rate.draw(BOOT + 2 * WAITS * gap + 2 * MARGIN * INTERVAL), Weight::Exact);
        }
    }
}
