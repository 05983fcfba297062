//! Thins out the threads that race to update one word, when so many do that most updates fail.

use super::GRACE;
use super::locks::{is_regular, note_wait_ended};
use super::poll::{briefly, pause_until};
use crate::sys::clock::{Nanos, now};
use crate::sys::{futex, hash, spinning_allowed};

/// The first pause lasts about as long as a cache line takes to move there and back.
const FIRST_PAUSE: Nanos = 200;
/// A thread that has not waited lately goes straight on after so many losses.
const FREE_LOSSES: u32 = 3;
/// The losses after which it only pauses. Hardly any thread loses more in a row without a crowd.
const PAUSES: u32 = 3;
const MAX_DOUBLINGS: u32 = 2;

/// One thread's run of lost races.
pub struct Backoff {
    is_allowed: bool,
    losses: u32,
}

impl Backoff {
    /// A caller that has a deadline, or may not wait, does not allow it.
    #[inline]
    pub fn new(is_allowed: bool) -> Self {
        Self { is_allowed, losses: 0 }
    }

    /// Pauses or, after several losses, naps. False if it has let no time pass.
    #[cold]
    pub fn lose(&mut self, word: impl Fn() -> u64) -> bool {
        if !self.is_allowed || !spinning_allowed() {
            return false;
        }
        let time = now();
        if self.losses == 0 && is_regular(time) {
            self.losses = FREE_LOSSES;
        }
        self.losses = self.losses.saturating_add(1);
        let Some(rests) = self.losses.checked_sub(FREE_LOSSES + 1) else { return false };
        note_wait_ended(time);
        if rests < PAUSES {
            let span = FIRST_PAUSE << rests;
            pause_until(time + span / 2 + Nanos::from(hash::digest(time)) % span);
        } else {
            nap((rests - PAUSES).min(MAX_DOUBLINGS), word);
        }
        true
    }
}

/// Keeps away in short spans, but only while others keep changing the `word`.
fn nap(doublings: u32, word: impl Fn() -> u64) {
    for _ in 0..1 << doublings {
        futex::pause_for(GRACE);
        let seen = word();
        if !briefly(|| word() != seen) {
            break;
        }
    }
}
