//! Spreads addresses, identities and counts over a word.

/// 2^64 divided by the golden ratio: any run of its multiples is evenly spread.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// One to one. The high bits of the result are the good ones.
#[inline(always)]
pub fn spread(value: u64) -> u64 {
    value.wrapping_mul(GOLDEN_RATIO)
}

/// The high half of [`spread`].
#[inline(always)]
pub fn digest(value: u64) -> u32 {
    (spread(value) >> u32::BITS) as u32
}
