//! The lock word that the kernel understands, and the protocol without priority inheritance.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HOLDER` | The holder's kernel id, or 0. |
//! | `DIED` | The kernel cleared `HOLDER`, because that thread died. |
//! | `WAITERS` | The next unlock wakes a sleeper, who sets it again. Too often set costs a wake-up. |
//! | `HEIRS` | How many waiters were woken, overtaken, and are out of patience. Any value is safe. |
//! | `RESERVED` | When it was released for the heirs, or 0. Any value is safe. |
//!
//! The first three rows are the futex. The line is the kernel's queue on it: by priority, then by
//! age. Newcomers barge until there is an heir; from then on each unlock reserves the lock.
//!
//! Nothing depends on a waiter staying alive or awake:
//!
//! - A reservation lapses after [`STALE`], and whoever overrules it forgets the heirs.
//! - A wake-up may die with its sender or its taker, so every sleep is a patrol. A patrol that ends
//!   sends the sleeper to the back of its priority, and so each is twice as long as the last.
//!
//! A waiter can starve behind higher real-time priorities, or if the line takes longer than
//! [`LAST_PATROL`] to go round.

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::mutex::PATIENCE;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::{self, Deadline, MILLISECOND, Nanos, SECOND};
use crate::sys::futex::{Futex, Scope, Wake};

pub(super) const HOLDER: u64 = libc::FUTEX_TID_MASK as u64;
pub(super) const DIED: u64 = libc::FUTEX_OWNER_DIED as u64;
const WAITERS: u64 = libc::FUTEX_WAITERS as u64;
const HEIR: u64 = 1 << 32;
const HEIRS: u64 = 0xffff * HEIR;
const RESERVED_SHIFT: u32 = 48;
const RESERVED: u64 = u64::MAX << RESERVED_SHIFT;

/// The futex lanes of the line and of the heirs.
const LINE_LANE: u32 = 1;
const HEIR_LANE: u32 = 2;

const STALE: Nanos = 10 * MILLISECOND;
const FIRST_PATROL: Nanos = 32 * MILLISECOND;
const LAST_PATROL: Nanos = SECOND;

/// `RESERVED` counts in units of about half a millisecond, and wraps after 34 seconds.
const TICK_SHIFT: u32 = 19;

/// How long a caller will wait, or the error that it wants instead of waiting.
pub type Wait = Result<Option<Deadline>, Errno>;

/// How the last holder let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Handover {
    Unlocked,
    Died,
}

impl Handover {
    pub(super) fn of(state: u64) -> Self {
        if state & DIED == 0 { Self::Unlocked } else { Self::Died }
    }
}

/// The time for `RESERVED`. It is odd, so never 0.
fn timestamp() -> u16 {
    (clock::now() >> TICK_SHIFT) as u16 | 1
}

fn is_reserved(state: u64) -> bool {
    let age = || timestamp().wrapping_sub((state >> RESERVED_SHIFT) as u16);
    state & RESERVED != 0 && Nanos::from(age()) << TICK_SHIFT < STALE
}

/// The state once a thread that is no heir has taken the lock.
fn barged(state: u64, id: u32) -> u64 {
    let kept = if state & RESERVED == 0 { WAITERS | HEIRS } else { WAITERS };
    state & kept | u64::from(id)
}

#[derive(Debug, Default)]
#[repr(transparent)]
pub(super) struct Word(pub(super) AtomicU64);

impl Word {
    pub(super) fn holder(&self) -> u32 {
        (self.0.load(Relaxed) & HOLDER) as u32
    }

    fn try_lock(&self, id: u32) -> Option<Handover> {
        let take = |state| (state & HOLDER == 0 && !is_reserved(state)).then(|| barged(state, id));
        // Acquire pairs with the release in `unlock`.
        self.0.fetch_update(Acquire, Relaxed, take).ok().map(Handover::of)
    }

    /// Takes the lock for thread `id`. Each sleep goes through `around_sleep`.
    #[inline]
    pub(super) fn lock(
        &self,
        id: u32,
        scope: Scope,
        wait: Wait,
        around_sleep: impl Fn(&dyn Fn() -> Wake) -> Wake,
    ) -> Result<Handover, Errno> {
        match self.try_lock(id) {
            Some(handover) => Ok(handover),
            None => self.lock_contended(id, scope, wait?, &around_sleep),
        }
    }

    #[cold]
    fn lock_contended(
        &self,
        id: u32,
        scope: Scope,
        deadline: Option<Deadline>,
        around_sleep: &impl Fn(&dyn Fn() -> Wake) -> Wake,
    ) -> Result<Handover, Errno> {
        let mut taken = None;
        spin::for_lock(|| {
            taken = self.try_lock(id);
            taken.is_some()
        });
        if let Some(handover) = taken {
            return Ok(handover);
        }

        let arrival = clock::now();
        let (mut wake, mut slept_on, mut patrol) = (Wake::Changed, 0, FIRST_PATROL);
        let (mut is_heir, mut counted) = (false, false);
        loop {
            let state = self.0.load(Relaxed);
            counted &= state & HEIRS != 0;
            let without_us = state - if counted { HEIR } else { 0 };
            let free = state & HOLDER == 0;
            let stood_still = wake == Wake::Elapsed && state == slept_on;
            let (next, outcome) = if free && is_heir {
                (without_us & HEIRS | u64::from(id), Some(Ok(Handover::of(state))))
            } else if free && (stood_still || !is_reserved(state)) {
                (barged(state, id), Some(Ok(Handover::of(state))))
            } else if wake == Wake::TimedOut {
                (without_us, Some(Err(libc::ETIMEDOUT)))
            } else if is_heir && without_us & HEIRS != HEIRS {
                (without_us + HEIR, None)
            } else {
                (state, None)
            };
            // Others may sleep behind us, whichever way we go on.
            let next = next | WAITERS;
            // Acquire pairs with the release in `unlock`.
            if self.0.compare_exchange(state, next, Acquire, Relaxed).is_err() {
                continue;
            }
            if let Some(outcome) = outcome {
                return outcome;
            }
            (counted, slept_on) = (is_heir, next);
            let lane = if is_heir { HEIR_LANE } else { LINE_LANE };
            let futex = Futex::low_half(&self.0, scope).lanes(lane);
            let span = if free { STALE } else { patrol };
            wake = around_sleep(&|| futex.patrol(next as u32, span, deadline));
            match wake {
                Wake::Woken => is_heir |= clock::now() - arrival >= PATIENCE,
                Wake::Elapsed => patrol = (patrol * 2).min(LAST_PATROL),
                _ => {}
            }
        }
    }

    /// Unlocking a free lock does nothing.
    #[inline]
    pub(super) fn unlock(&self, scope: Scope) {
        let futex = Futex::low_half(&self.0, scope);
        let release = |state| match state & HEIRS {
            _ if state & HOLDER == 0 => None,
            0 => Some(0),
            heirs => Some(heirs | WAITERS | u64::from(timestamp()) << RESERVED_SHIFT),
        };
        // Release pairs with the acquire of whoever takes the lock next.
        let Ok(state) = self.0.fetch_update(Release, Relaxed, release) else { return };
        let woke_heir = state & HEIRS != 0 && futex.lanes(HEIR_LANE).wake(1) > 0;
        if state & WAITERS != 0 && !woke_heir {
            futex.wake(1);
        }
    }

    /// Does what the kernel does to a robust lock whose holder has died.
    #[cfg(loom)]
    pub(super) fn bury(&self) {
        let mark = |state| Some(state & !HOLDER | DIED);
        if self.0.fetch_update(Release, Relaxed, mark).unwrap() & WAITERS != 0 {
            Futex::low_half(&self.0, Scope::Shared).wake(1);
        }
    }
}
