//! The lock word and what can be read from it. The table of its bits is in the parent module.

pub const HEIR: u64 = 1;
pub const HEIR_ASLEEP: u64 = 1 << 1;
pub const NAPPING: u64 = 1 << 2;
pub const DEMAND: u64 = 1 << 3;
pub const GRANTED: u64 = 1 << 4;
pub const LAPSED: u64 = 1 << 5;
pub const PORCH: u64 = 1 << 6;
pub const FENCED: u64 = 1 << 7;
pub const QUEUED: u64 = 1 << 8;
pub const APART: u64 = 1 << 9;
pub const CALLED: u64 = 1 << 10;
const SLEEPER: u64 = 1 << 32;
pub const LOCKED: u64 = 1 << 56;

pub const TURN: u64 = SLEEPER - CALLED;
pub const SLEEPERS: u64 = LOCKED - SLEEPER;
pub const HEIR_BITS: u64 = HEIR | HEIR_ASLEEP | NAPPING | DEMAND | APART;

pub fn sleepers(state: u64) -> u64 {
    (state & SLEEPERS) / SLEEPER
}

pub fn plus_sleeper(state: u64) -> u64 {
    (state + SLEEPER) | QUEUED
}

/// The count may be 0 already, if a signal handler forked in the middle of a wait.
pub fn minus_sleeper(state: u64) -> u64 {
    if sleepers(state) > 1 { state - SLEEPER } else { state & !(SLEEPERS | QUEUED) }
}

pub fn next_turn(state: u64) -> u64 {
    state & !TURN | ((state & TURN) + CALLED) & TURN
}

/// Whether the heir of `turn` has not been overruled. If the counter has gone all the way round,
/// two threads may think so, until one of them takes the lock.
pub fn is_heir(state: u64, turn: u64) -> bool {
    state & (HEIR | TURN) == HEIR | turn
}

/// Whether a thread holds it. A lock on its way to a waiter does not count.
#[inline(always)]
pub fn is_held(state: u64) -> bool {
    state & (LOCKED | GRANTED) == LOCKED
}

/// Whether its holder's unlock is sure to see whatever is added to the state now.
pub fn is_held_and_fenced(state: u64) -> bool {
    is_held(state) && state & FENCED != 0
}

#[inline(always)]
pub fn has_line(state: u64) -> bool {
    state & (HEIR | QUEUED) != 0
}

/// Whether an unlock has somebody to wake. It lets a napping heir lie unless `rouse` is set.
#[inline(always)]
pub fn needs_wake(state: u64, rouse: bool) -> bool {
    if state & HEIR != 0 {
        state & HEIR_ASLEEP != 0 && (rouse || state & NAPPING == 0)
    } else {
        state & (QUEUED | CALLED) == QUEUED
    }
}
