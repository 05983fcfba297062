//! The lock word and what can be read from it. The table of its bits is in the parent module.

pub const HEIR_ASLEEP: u64 = 1;
pub const NAPPING: u64 = 1 << 1;
pub const LAPSED: u64 = 1 << 2;
pub const FENCED: u64 = 1 << 3;
pub const CALLED: u64 = 1 << 4;
pub const HEIR: u64 = 1 << 32;
pub const PORCH: u64 = 1 << 33;
/// The count has 22 bits, as the kernel's thread ids do.
pub const SLEEPER: u64 = 1 << 34;
pub const LOCKED: u64 = 1 << 56;
pub const GRANTED: u64 = 1 << 57;
pub const DEMAND: u64 = 1 << 58;

pub const TURN: u64 = HEIR - CALLED;
pub const SLEEPERS: u64 = LOCKED - SLEEPER;
pub const HEIR_BITS: u64 = HEIR | HEIR_ASLEEP | NAPPING | DEMAND;

pub fn sleepers(state: u64) -> u64 {
    (state & SLEEPERS) / SLEEPER
}

pub fn next_turn(state: u64) -> u64 {
    state & !TURN | ((state & TURN) + CALLED) & TURN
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
    state & (HEIR | SLEEPERS) != 0
}

/// Whether an unlock has somebody to wake. It lets a napping heir lie unless `rouse` is set.
#[inline(always)]
pub fn needs_wake(state: u64, rouse: bool) -> bool {
    if state & HEIR != 0 {
        state & HEIR_ASLEEP != 0 && (rouse || state & NAPPING == 0)
    } else {
        state & SLEEPERS != 0 && state & CALLED == 0
    }
}
