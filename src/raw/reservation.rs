//! Bounded waiting, for the mutex, the kernel's mutexes and the rwlock.
//!
//! A running thread may take a free lock ahead of the sleepers. A waiter that is overtaken after
//! [`PATIENCE`] *reserves* the lock: it writes a number of *turns* into the lock word, and until
//! those are used up, newcomers leave the free lock to waiters that have been woken.
//!
//! - A turn is for whichever sleeper the kernel wakes, so it passes nobody of higher priority. The
//!   claimant has gone to the back of that queue. Each time that its turns run out before it is
//!   served, it asks for four times as many.
//! - The claimant withdraws what is left as it takes the lock or gives up. So a reserved lock has
//!   a waiter that will use it, and a newcomer that sleeps there is woken by that one's unlock.
//! - Unless the waiter is absent. So that sleep has a timer, and the newcomer then *overrules* the
//!   reservation, as a try-lock does at once. Exclusion never depends on a reservation.

use super::spin;
use crate::sys::clock::{MICROSECOND, Nanos};
use crate::sys::futex::{Futex, Wake};

/// How long newcomers may overtake a waiter.
pub const PATIENCE: Nanos = 500 * MICROSECOND;
/// A lock word has 12 bits for the turns.
pub const MAX_TURNS: u32 = 0xfff;
const GROWTH: u32 = 4;

/// One waiter's standing. The default is a newcomer's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Claim {
    /// When it began to wait.
    since: Nanos,
    was_woken: bool,
    /// A release of the lock ended its last sleep.
    is_overtaken: bool,
    /// The most turns that it has asked for.
    asked: u32,
    overrules: bool,
}

impl Claim {
    /// For a caller that will not wait.
    pub const OVERRULING: Self =
        Self { since: 0, was_woken: false, is_overtaken: false, asked: 0, overrules: true };

    /// For a wait that begins now.
    pub fn begin() -> Self {
        Self { since: spin::time(), ..Self::default() }
    }

    /// If so, other sleepers may be relying on it to ask for the next wake-up.
    pub fn was_woken(self) -> bool {
        self.was_woken
    }

    pub fn is_overtaken(self) -> bool {
        self.is_overtaken
    }

    pub fn is_overdue(self) -> bool {
        self.is_overtaken && spin::time().saturating_sub(self.since) >= PATIENCE
    }

    /// Whether it has ever reserved the lock.
    pub fn has_asked(self) -> bool {
        self.asked > 0
    }

    /// Whether reservations are meant for it.
    pub fn is_entitled(self) -> bool {
        self.was_woken || self.has_asked()
    }

    /// Whether it may take a free lock that is reserved.
    pub fn passes(self) -> bool {
        self.is_entitled() || self.overrules
    }

    /// The turns that an overdue waiter wants the word to have at least, if it has `turns` now.
    pub fn ask(&mut self, turns: u32) -> u32 {
        if turns == 0 || !self.has_asked() {
            self.asked = (self.asked.max(1) * GROWTH).min(MAX_TURNS);
        }
        self.asked
    }

    /// What is left of `turns` once it has taken the lock.
    pub fn after_taking(self, turns: u32) -> u32 {
        if self.is_entitled() { self.after_leaving(turns) } else { 0 }
    }

    /// What is left of `turns` once it has given up. More than it asked for are another's.
    pub fn after_leaving(self, turns: u32) -> u32 {
        if turns <= self.asked { 0 } else { turns - u32::from(self.is_entitled()) }
    }

    /// Notes how a sleep has ended.
    pub fn note(&mut self, wake: Wake) {
        self.was_woken |= wake == Wake::Woken;
        self.overrules = wake == Wake::TimedOut;
        self.is_overtaken = matches!(wake, Wake::Woken | Wake::Changed);
    }

    /// Sleeps at a free lock that is reserved for others. If the timer ends that and the lock
    /// `is_unchanged`, the waiter overrules the reservation at its next try.
    pub fn defer(&mut self, futex: Futex, expected: u32, is_unchanged: impl FnOnce() -> bool) {
        let wake = spin::for_claimant(futex, expected, is_unchanged);
        self.note(wake);
        self.overrules = wake == Wake::Elapsed;
    }
}
