//! The mutex's queue word, and what can be read from it. The parent module has its table.

use crate::sys::clock::{self, Nanos};

/// What will next make a waiter look at the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Nothing = 0,
    Woken = 1,
    Napping = 5,
    Parked = 2,
    ParkedFirst = 6,
}

const NEXT: u64 = 7;
/// Set in `Woken` and `Napping`.
const ON_ITS_WAY: u64 = 1;
/// Set in `Parked` and `ParkedFirst`.
const PARKED: u64 = 2;
const DEMAND: u64 = 8;
const TIME: u64 = u32::MAX as u64 & !(NEXT | DEMAND);
/// `TIME` counts units of 1,024 ns, and wraps after 275 seconds.
const TIME_SHIFT: u32 = 6;
const WAITER: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue(pub u64);

impl Queue {
    /// The half that waiters sleep on.
    pub fn futex_value(self) -> u32 {
        self.0 as u32
    }

    pub fn is(self, next: Next) -> bool {
        self.0 & NEXT == next as u64
    }

    /// Whether an unlock has nothing to think about.
    #[inline(always)]
    pub fn is_quiet(self) -> bool {
        self.0 & (NEXT | DEMAND) == 0
    }

    /// Whether a waiter has asked the next unlock for something.
    #[inline(always)]
    pub fn has_request(self) -> bool {
        self.0 & (PARKED | DEMAND) != 0
    }

    pub fn is_parked(self) -> bool {
        self.0 & PARKED != 0
    }

    pub fn is_on_its_way(self) -> bool {
        self.0 & ON_ITS_WAY != 0
    }

    pub fn has_demand(self) -> bool {
        self.0 & DEMAND != 0
    }

    pub fn waiters(self) -> u64 {
        self.0 / WAITER
    }

    /// How long ago the queue last moved.
    pub fn age(self) -> Nanos {
        ((clock::now() >> TIME_SHIFT).wrapping_sub(self.0 & TIME) & TIME) << TIME_SHIFT
    }

    pub fn with(self, next: Next) -> Self {
        Self(self.0 & !NEXT | next as u64)
    }

    pub fn with_demand(self, demand: bool) -> Self {
        Self(self.0 & !DEMAND | if demand { DEMAND } else { 0 })
    }

    pub fn moved_at(self, time: Nanos) -> Self {
        Self(self.0 & !TIME | time >> TIME_SHIFT & TIME)
    }

    pub fn joined(self) -> Self {
        Self(self.0 + WAITER)
    }

    /// Without one waiter, which passes on any wake-up that it took: the next unlock wakes another.
    pub fn left(self) -> Self {
        let next = if self.waiters() > 1 { Next::Parked } else { Next::Nothing };
        Self(self.0.saturating_sub(WAITER)).with(next).with_demand(false)
    }
}
