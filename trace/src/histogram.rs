//! How long the waits were, in buckets that are each a quarter of a power of two.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Nanos;

const BUCKETS: usize = 128;
/// The first bucket starts at 2 to this power, and the last ends at 18 minutes.
const FIRST_POWER: u32 = 8;

#[repr(C)]
pub struct Histogram([AtomicU32; BUCKETS]);

impl Histogram {
    pub fn add(&self, span: Nanos, count: u32) {
        let span = span.max(1 << FIRST_POWER);
        let power = span.ilog2();
        let bucket = (power - FIRST_POWER) as usize * 4 + (span >> (power - 2) & 3) as usize;
        self.0[bucket.min(BUCKETS - 1)].fetch_add(count, Relaxed);
    }

    /// The middle and the count of each bucket that has any waits.
    pub fn buckets(&self) -> impl Iterator<Item = (Nanos, u64)> {
        let middle =
            |bucket: u64| (9 + bucket % 4 * 2) << (u64::from(FIRST_POWER) + bucket / 4 - 3);
        let all =
            (0..).zip(&self.0).map(move |(at, count)| (middle(at), count.load(Relaxed).into()));
        all.filter(|(_, count)| *count > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_comes_back_within_an_eighth() {
        for span in (0..90).map(|step| (300.0 * 1.27f64.powi(step)) as Nanos) {
            let histogram = Histogram([const { AtomicU32::new(0) }; BUCKETS]);
            histogram.add(span, 1);
            let (middle, count) = histogram.buckets().next().unwrap();
            assert!(count == 1 && middle.abs_diff(span) <= span / 8, "{span} as {middle}");
        }
    }
}
