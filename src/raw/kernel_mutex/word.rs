//! The lock word that the kernel understands, and the protocol without priority inheritance.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HOLDER` | The holder's kernel id, or 0. |
//! | `DIED` | The kernel cleared `HOLDER`, because that thread died. |
//! | `WAITERS` | The next unlock wakes a sleeper, who sets it again. Too often set costs a wake-up. |
//! | `CLAIMED` | An overtaken waiter has asked for a hand-off. Any value is safe. |
//! | `QUIET` | The time until which nobody should ask. Any value is safe. |
//!
//! The first three rows are the futex. Its queue is the kernel's: by priority, then by arrival.
//!
//! Newcomers barge. A waiter that they overtake after [`PATIENCE`] claims the lock, and the others then
//! leave it free for the claimant. Nothing depends on a waiter staying alive or awake:
//!
//! - An unlock wakes the first sleeper as well as the claimant.
//! - Whoever has waited [`GRACE`] at a free lock, or may not wait, overrules the claim. There is then
//!   no other for [`PENALTY`].
//! - Between processes a wake-up may die with its sender or its taker, so sleepers patrol.
//!
//! A waiter can starve behind higher real-time priorities, or if it never runs within `GRACE`.

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::patrol::Patrol;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Deadline, MICROSECOND, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Scope, Wake};

pub const HOLDER: u64 = libc::FUTEX_TID_MASK as u64;
pub const DIED: u64 = libc::FUTEX_OWNER_DIED as u64;
pub const WAITERS: u64 = libc::FUTEX_WAITERS as u64;
const CLAIM: u64 = 1 << 32;
/// Version 0.1.0 counts its claimants in all these bits.
const CLAIMED: u64 = 0xffff * CLAIM;
const QUIET_SHIFT: u32 = 48;
const QUIET: u64 = u64::MAX << QUIET_SHIFT;
/// `QUIET` counts in units of 66 µs, and wraps after 4 seconds.
const TICK_SHIFT: u32 = 16;

/// The futex lanes of the claimant and of the other sleepers.
const QUEUE_LANE: u32 = 1;
const CLAIMANT_LANE: u32 = 2;

/// How long newcomers may overtake a waiter, and how long they may barge after a hand-off.
pub const PATIENCE: Nanos = 400 * MICROSECOND;
/// A waiter that has been overtaken this often does not wait for `PATIENCE` after a hand-off.
const OVERTAKINGS: u32 = 4;
/// Time for a claimant to wake up. With the timer's slack and our own wake-up, it is under 200 µs.
const GRACE: Nanos = 80 * MICROSECOND;
/// So long that claims which are not taken up cost the running threads under 2% of their time.
const PENALTY: Nanos = 12 * MILLISECOND;

/// How long a caller will wait, or the error that it wants instead of waiting.
pub type Wait = Result<Option<Deadline>, Errno>;

/// How the last holder let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    Unlocked,
    Died,
}

impl Handover {
    pub(super) fn of(state: u64) -> Self {
        if state & DIED == 0 { Self::Unlocked } else { Self::Died }
    }
}

/// A thread that wants the word, and what its lock does around the steps of the protocol.
pub trait Locker {
    /// The thread's kernel id.
    fn id(&self) -> u32;

    fn scope(&self) -> Scope;

    /// The census for patrols, if other processes use the word.
    fn census(&self) -> Option<&AtomicU32>;

    /// Runs `swap`, which is true if it has made the thread the holder. An error ends the wait.
    fn around_swap(&self, swap: impl FnOnce() -> bool) -> Result<bool, Errno>;

    fn around_sleep(&self, sleep: impl FnOnce() -> Wake) -> Wake {
        sleep()
    }
}

/// What a thread may do with a free lock that is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    Defer,
    Claimant,
    Overrule,
}

/// How a try at the lock went.
#[derive(Clone, Copy)]
enum Attempt {
    Taken(Handover),
    /// In this state, the lock was held or claimed.
    Refused(u64),
}

fn quiet_for(span: Nanos) -> u64 {
    (clock::now() + span) >> TICK_SHIFT << QUIET_SHIFT
}

/// How much longer nobody should claim the lock.
fn quiet_left(state: u64) -> Nanos {
    let ticks = ((state >> QUIET_SHIFT) as u16).wrapping_sub((clock::now() >> TICK_SHIFT) as u16);
    let left = Nanos::from(ticks) << TICK_SHIFT;
    if state & QUIET == 0 || left > PENALTY + PATIENCE { 0 } else { left }
}

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(pub(super) AtomicU64);

impl Word {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU64::new(0))
        }
    }

    pub fn holder(&self) -> u32 {
        (self.0.load(Relaxed) & HOLDER) as u32
    }

    /// Frees the lock, and forgets its waiters. No thread may be using it.
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// Takes a free lock if `right` allows, and sets `flags`.
    #[inline]
    fn try_lock(&self, locker: &impl Locker, right: Right, flags: u64) -> Result<Attempt, Errno> {
        let mut state = self.0.load(Relaxed);
        loop {
            let quiet = match right {
                _ if state & HOLDER != 0 => return Ok(Attempt::Refused(state)),
                _ if state & CLAIMED == 0 => state & QUIET,
                Right::Defer => return Ok(Attempt::Refused(state)),
                Right::Claimant => quiet_for(PATIENCE),
                Right::Overrule => quiet_for(PENALTY),
            };
            let held = quiet | state & WAITERS | flags | u64::from(locker.id());
            // Acquire pairs with the release in `release`.
            let swap = || {
                self.0
                    .compare_exchange(state, held, Acquire, Relaxed)
                    .map_err(|now| state = now)
                    .is_ok()
            };
            if locker.around_swap(swap)? {
                return Ok(Attempt::Taken(Handover::of(state)));
            }
        }
    }

    #[inline]
    pub fn lock(&self, locker: &impl Locker, wait: Wait) -> Result<Handover, Errno> {
        let right = if wait.is_ok() { Right::Defer } else { Right::Overrule };
        match self.try_lock(locker, right, 0)? {
            Attempt::Taken(handover) => Ok(handover),
            refused => Waiter::new(self, locker, wait?).lock(refused),
        }
    }

    /// The last access to the word. Releasing a free lock does nothing.
    #[inline]
    pub fn release(&self, scope: Scope) -> WakeUps {
        let futex = Futex::low_half(&self.0, scope);
        let free = |state| (state & HOLDER != 0).then_some(state & (CLAIMED | QUIET));
        // Release pairs with the acquire in `try_lock`.
        WakeUps { futex, state: self.0.fetch_update(Release, Relaxed, free).unwrap_or(0) }
    }

    /// Does what the kernel does to a robust lock when a thread with the holder's id has died.
    #[cfg(loom)]
    pub fn bury(&self) {
        let mark = |state| (state & HOLDER != 0).then_some(state & !HOLDER | DIED);
        if self.0.fetch_update(Release, Relaxed, mark).unwrap_or(0) & WAITERS != 0 {
            Futex::low_half(&self.0, Scope::Shared).wake(1);
        }
    }
}

/// What an unlock owes the sleepers.
#[must_use]
pub struct WakeUps {
    futex: Futex,
    state: u64,
}

impl WakeUps {
    #[inline]
    pub fn send(self) {
        // In this order, a claimant that is first in the queue is the only one woken.
        if self.state & WAITERS != 0 {
            self.futex.wake(1);
        }
        if self.state & CLAIMED != 0 {
            self.futex.lanes(CLAIMANT_LANE).wake(1);
        }
    }
}

/// One thread's wait for the word.
struct Waiter<'a, L> {
    word: &'a Word,
    locker: &'a L,
    deadline: Option<Deadline>,
    /// When it first went to sleep. From then on it may hold a wake-up, so it always sets `WAITERS`.
    since: Option<Nanos>,
    overtakings: u32,
    is_claimant: bool,
    /// When the claim that it is deferring to runs out.
    grace_ends: Option<Nanos>,
    patrol: Option<Patrol>,
}

impl<'a, L: Locker> Waiter<'a, L> {
    fn new(word: &'a Word, locker: &'a L, deadline: Option<Deadline>) -> Self {
        let (since, grace_ends, patrol) = (None, None, None);
        Self {
            word,
            locker,
            deadline,
            since,
            overtakings: 0,
            is_claimant: false,
            grace_ends,
            patrol,
        }
    }

    #[cold]
    fn lock(mut self, refused: Attempt) -> Result<Handover, Errno> {
        let (mut attempt, mut wake) = (Ok(refused), Wake::Woken);
        let is_refused = |attempt| matches!(attempt, Ok(Attempt::Refused(_)));
        loop {
            // A thread spins when it comes, and each time that it is woken.
            if wake == Wake::Woken && is_refused(attempt) {
                spin::for_lock(|| {
                    attempt = self.try_lock(wake);
                    !is_refused(attempt)
                });
            }
            wake = match attempt? {
                Attempt::Taken(handover) => return Ok(handover),
                Attempt::Refused(state) if wake == Wake::TimedOut => self.give_up(state)?,
                Attempt::Refused(state) => self.sleep(state),
            };
            attempt = self.try_lock(wake);
        }
    }

    fn try_lock(&self, wake: Wake) -> Result<Attempt, Errno> {
        let right = if self.is_claimant {
            Right::Claimant
        } else if wake == Wake::TimedOut || self.grace_ends.is_some_and(|end| clock::now() >= end) {
            Right::Overrule
        } else {
            Right::Defer
        };
        self.word.try_lock(self.locker, right, self.since.map_or(0, |_| WAITERS))
    }

    /// Changes `state` to `next` and sets `WAITERS`, as others may sleep behind this thread.
    fn announce(&self, state: u64, next: u64) -> bool {
        self.word.0.compare_exchange(state, next | WAITERS, Relaxed, Relaxed).is_ok()
    }

    /// Fails with `ETIMEDOUT`, unless the lock has left `state`.
    fn give_up(&self, state: u64) -> Result<Wake, Errno> {
        let next = if self.is_claimant { state & !CLAIMED } else { state };
        if self.announce(state, next) { Err(libc::ETIMEDOUT) } else { Ok(Wake::TimedOut) }
    }

    fn may_claim(&self, state: u64) -> bool {
        let tolerance = if self.overtakings < OVERTAKINGS { 0 } else { 2 * PATIENCE };
        self.since.is_some_and(|since| clock::now() - since >= PATIENCE)
            && state & CLAIMED == 0
            && quiet_left(state) <= tolerance
    }

    /// Sleeps, unless the lock has left `state`.
    fn sleep(&mut self, state: u64) -> Wake {
        self.is_claimant &= state & CLAIMED != 0;
        let claims = self.may_claim(state);
        if !self.announce(state, if claims { state | CLAIM } else { state }) {
            return Wake::Changed;
        }
        self.is_claimant |= claims;
        let now = clock::now();
        self.since.get_or_insert(now);
        self.grace_ends = (state & HOLDER == 0).then(|| self.grace_ends.unwrap_or(now + GRACE));
        let wake = self.park((state | WAITERS) as u32, now);
        self.overtakings += u32::from(wake == Wake::Woken && self.overtakings < OVERTAKINGS);
        wake
    }

    fn park(&mut self, expected: u32, now: Nanos) -> Wake {
        let (locker, deadline) = (self.locker, self.deadline);
        let lane = if self.is_claimant { CLAIMANT_LANE } else { QUEUE_LANE };
        let futex = Futex::low_half(&self.word.0, locker.scope()).lanes(lane);
        if let Some(end) = self.grace_ends {
            return locker.around_sleep(|| futex.nap(expected, end.saturating_sub(now)));
        }
        let Some(census) = locker.census() else {
            return locker.around_sleep(|| futex.wait(expected, deadline));
        };
        let patrol = self.patrol.get_or_insert_with(|| Patrol::join(futex, census));
        let wake = locker.around_sleep(|| patrol.sleep(futex, expected, deadline, Cancel::Never));
        if wake == Wake::Elapsed {
            patrol.adjust(futex, census);
        }
        wake
    }
}
