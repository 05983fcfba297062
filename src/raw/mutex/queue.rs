//! The mutex's queue word, and what can be read from it. The parent module has its table.

use crate::sys::clock::{self, Nanos};

/// What will next make a waiter look at the lock. With 0, nothing has to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Parked = 1,
    Woken = 2,
    Napping = 3,
}

const NEXT: u64 = 3;
const CROWD: u64 = 1 << 2;
const CROWDED: u64 = 3 * CROWD;
const BEAT: u64 = 1 << 4;
const BEATS: u64 = 7 * BEAT;
const TIME: u64 = u32::MAX as u64 & !(NEXT | CROWDED | BEATS);
/// `TIME` counts units of 16 µs, and wraps after 9 minutes. With finer ones, the futex of a busy lock
/// would change faster than a waiter can fall asleep on it.
const TIME_SHIFT: u32 = 7;
const TURN: u64 = 1 << 32;
const TURNS: u64 = WAITER - TURN;
/// Linux has no more thread ids than fit from this bit up.
pub const WAITER: u64 = 1 << 42;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue(pub u64);

impl Queue {
    /// The half that waiters sleep on.
    pub fn futex_value(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub fn is(self, next: Next) -> bool {
        self.0 & NEXT == next as u64
    }

    pub fn is_on_its_way(self) -> bool {
        self.is(Next::Woken) || self.is(Next::Napping)
    }

    /// Whether an unlock has nothing to think about. Only counted waiters make `next` other than 0.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 < TURN
    }

    /// Whether no waiter has asked for anything.
    #[inline]
    pub fn is_quiet(self) -> bool {
        self.0 & (NEXT | TURNS) == 0
    }

    #[inline(always)]
    pub fn turns(self) -> u64 {
        (self.0 & TURNS) / TURN
    }

    pub fn waiters(self) -> u64 {
        self.0 / WAITER
    }

    pub fn is_crowded(self) -> bool {
        self.0 & CROWDED != 0
    }

    pub fn with_crowd(self, is_crowded: bool) -> Self {
        Self(if is_crowded { self.0 | CROWDED } else { self.0 & !CROWDED })
    }

    /// How long ago the queue last moved.
    pub fn age(self) -> Nanos {
        ((clock::now() >> TIME_SHIFT).wrapping_sub(self.0 & TIME) & TIME) << TIME_SHIFT
    }

    pub fn with(self, next: Next) -> Self {
        Self(self.0 & !NEXT | next as u64)
    }

    pub fn relabel(self, old: Next, new: Next) -> Self {
        if self.is(old) { self.with(new) } else { self }
    }

    pub fn heartbeat(self) -> u64 {
        self.0 & BEATS
    }

    /// With a sign of life from the waiter that naps.
    pub fn napping(self) -> Self {
        let beaten = Self(self.0 & !BEATS | self.0.wrapping_add(BEAT) & BEATS);
        if self.is_on_its_way() { beaten.with(Next::Napping) } else { self }
    }

    pub fn with_turns(self, turns: u64) -> Self {
        Self(self.0 & !TURNS | (turns * TURN).min(TURNS))
    }

    pub fn moved_at(self, time: Nanos) -> Self {
        Self(self.0 & !TIME | time >> TIME_SHIFT & TIME)
    }

    /// Without one waiter, which passes on any wake-up that it took: the next unlock wakes another.
    pub fn left(self) -> Self {
        match self.waiters() {
            0 | 1 => Self(self.0 & TIME),
            _ => Self(self.0 - WAITER - CROWD * u64::from(self.is_crowded())).with(Next::Parked),
        }
    }
}
