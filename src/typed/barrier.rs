//! The barrier, with std's signatures.

use std::fmt;

use crate::raw::barrier as raw;
use crate::sys::futex::Scope;

/// Holds threads until a set number have arrived, round after round.
///
/// ```
/// use parkline::Barrier;
///
/// static START: Barrier = Barrier::new(2);
///
/// let other = std::thread::spawn(|| START.wait().is_leader());
/// assert_ne!(START.wait().is_leader(), other.join().unwrap());
/// ```
pub struct Barrier(raw::Barrier);

/// Tells one thread of each round of a [`Barrier`] from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BarrierWaitResult(bool);

impl BarrierWaitResult {
    /// True for the thread that arrived last.
    #[must_use]
    pub fn is_leader(&self) -> bool {
        self.0
    }
}

impl Barrier {
    /// A barrier for rounds of `count` threads. As in std, 0 acts as 1.
    ///
    /// # Panics
    /// If `count` exceeds 2³¹ − 2.
    pub const fn new(count: usize) -> Self {
        assert!(count <= raw::Barrier::MAX_COUNT as usize, "a barrier's count is at most 2^31 - 2");
        Self(raw::Barrier::new(if count == 0 { 1 } else { count as u32 }, Scope::Private))
    }

    /// Waits for the round to fill.
    pub fn wait(&self) -> BarrierWaitResult {
        BarrierWaitResult(self.0.wait())
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Barrier").finish_non_exhaustive()
    }
}
