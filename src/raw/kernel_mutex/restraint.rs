//! How often waiters may claim a lock word. It is kept in the word's top bits, where any value is safe.
//!
//! A lock idles while a claimant wakes up, and for longer if the claimant never comes.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HANDED_OFF` | When a claimant last took the lock. Newcomers may barge for [`PATIENCE`] after that. |
//! | `FORGIVEN` | When the overruled claims will have been forgiven, at one each [`GRUDGE`], or 0. Nobody claims while more than one is left. |

use crate::sys::clock::{self, MICROSECOND, Nanos};

/// How long newcomers may overtake a waiter.
pub const PATIENCE: Nanos = 400 * MICROSECOND;

/// A time that wraps, in some bits of the word.
struct Stamp {
    shift: u32,
    bits: u32,
    /// Its unit is this power of two, in nanoseconds.
    unit: u32,
}

/// In units of 0.13 ms. It wraps after 8 ms, which delays a claim by `PATIENCE` at worst.
const HANDED_OFF: Stamp = Stamp { shift: 48, bits: 6, unit: 17 };
/// In units of 2.1 ms. It wraps after 2 s, so a hand-off clears it once it has passed.
const FORGIVEN: Stamp = Stamp { shift: 54, bits: 10, unit: 21 };
/// In `FORGIVEN`'s units: 12.6 ms. So overruled claims, of 200 µs at most, cost under 2% of the time.
const GRUDGE: u64 = 6;

pub(super) const RESTRAINT: u64 = HANDED_OFF.mask() | FORGIVEN.mask();

impl Stamp {
    const fn mask(&self) -> u64 {
        ((1 << self.bits) - 1) << self.shift
    }

    /// The bits for `ticks` from now.
    fn after(&self, ticks: u64) -> u64 {
        ((clock::now() >> self.unit) + ticks) << self.shift & self.mask()
    }

    /// The ticks from one value of these bits to another.
    fn between(&self, from: u64, to: u64) -> u64 {
        ((to & self.mask()).wrapping_sub(from & self.mask()) & self.mask()) >> self.shift
    }
}

/// The ticks until all is forgiven.
fn debt(state: u64) -> u64 {
    let left = FORGIVEN.between(FORGIVEN.after(0), state);
    if state & FORGIVEN.mask() == 0 || left > 3 * GRUDGE { 0 } else { left }
}

/// Whether a waiter may claim the lock. One that `insists` does not let newcomers have their time.
pub(super) fn allows_claim(state: u64, insists: bool) -> bool {
    let barged_for = HANDED_OFF.between(state, HANDED_OFF.after(0)) << HANDED_OFF.unit;
    let is_due = insists || state & RESTRAINT == 0 || barged_for >= PATIENCE;
    is_due && debt(state) <= GRUDGE
}

/// The bits once a claimant has taken the lock.
pub(super) fn after_hand_off(state: u64) -> u64 {
    HANDED_OFF.after(0) | if debt(state) == 0 { 0 } else { state & FORGIVEN.mask() }
}

/// The bits once a claim has been overruled.
pub(super) fn after_overruling(state: u64) -> u64 {
    state & HANDED_OFF.mask() | FORGIVEN.after(debt(state) + GRUDGE)
}
