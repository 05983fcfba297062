//! The seeded source of every choice: SplitMix64.

use core::ops::RangeInclusive;

#[derive(Clone, Debug)]
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// An independent stream.
    pub fn split(&mut self) -> Self {
        Self(self.bits())
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        ((u128::from(self.bits()) * u128::from(limit)) >> 64) as u64
    }

    pub fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.below(range.end() - range.start() + 1)
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// A number in `range`, with each power of two about as likely as the next.
    pub fn scale(&mut self, range: RangeInclusive<u64>) -> u64 {
        let power = self.within(range.start().ilog2().into()..=range.end().ilog2().into());
        self.within((1 << power).max(*range.start())..=((2 << power) - 1).min(*range.end()))
    }

    /// `cost`, give or take a quarter, so that threads do not fall into step.
    pub fn around(&mut self, cost: u64) -> u64 {
        cost - cost / 4 + self.below(cost / 2 + 1)
    }
}
