//! The lock word that the kernel understands, and the protocol without priority inheritance.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HOLDER` | The holder's kernel id, or 0. |
//! | `DIED` | The kernel cleared `HOLDER`, because that thread died. |
//! | `WAITERS` | The next unlock wakes a sleeper, who sets it again. Too often set costs a wake-up. |
//! | `CLAIM` | Not 0 if an overtaken waiter has asked for a hand-off. It tells claims apart. Any value is safe. |
//! | `RESTRAINT` | How soon the next waiter may ask. Any value is safe. |
//!
//! The first three rows are the futex. Its queue is the kernel's: by priority, then by arrival.
//!
//! Newcomers barge. A waiter that they overtake after [`PATIENCE`] claims the lock, and the others then
//! leave it free for the claimant. Nothing depends on a waiter staying alive or awake:
//!
//! - An unlock wakes the first sleeper as well as the claimant.
//! - Whoever has waited `GRACE` at a free lock, or may not wait, overrules the claim, and
//!   `restraint` keeps that rare.
//! - Between processes a wake-up may die with its sender or its taker, so sleepers patrol.
//!
//! A waiter can starve behind higher real-time priorities, or if it never runs within `GRACE`.

use super::restraint::{self, PATIENCE, RESTRAINT};
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::patrol::Patrol;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Deadline, MICROSECOND, Nanos};
use crate::sys::futex::{Futex, Scope, Wake};

pub const HOLDER: u64 = libc::FUTEX_TID_MASK as u64;
pub const DIED: u64 = libc::FUTEX_OWNER_DIED as u64;
pub const WAITERS: u64 = libc::FUTEX_WAITERS as u64;
const CLAIM_SHIFT: u32 = 32;
const CLAIM: u64 = 0xffff << CLAIM_SHIFT;

/// The futex lanes of the claimant and of the other sleepers.
const QUEUE_LANE: u32 = 1;
const CLAIMANT_LANE: u32 = 2;

/// A waiter that has been overtaken this often claims the lock even just after a hand-off.
const OVERTAKINGS: u32 = 2;
/// Time for a claimant to wake up. With the timer's slack and our own wake-up, it is under 200 µs.
const GRACE: Nanos = 80 * MICROSECOND;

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

/// Which claims on a free lock do not keep a thread out.
#[derive(Clone, Copy, Default)]
struct Rights {
    /// The claim that it made, or 0.
    own: u64,
    /// The claim that it has waited for in vain, or 0.
    lapsed: u64,
    /// It may not wait.
    overrules_any: bool,
}

/// How a try at the lock went.
#[derive(Clone, Copy)]
enum Attempt {
    Taken(Handover),
    /// In this state, the lock was held or claimed.
    Refused(u64),
}

fn new_claim() -> u64 {
    ((clock::now() / MICROSECOND) << CLAIM_SHIFT & CLAIM).max(1 << CLAIM_SHIFT)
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

    /// Takes a free lock if `rights` allow, and sets `flags`.
    #[inline]
    fn try_lock(&self, locker: &impl Locker, rights: Rights, flags: u64) -> Result<Attempt, Errno> {
        let mut state = self.0.load(Relaxed);
        loop {
            let restraint = match state & CLAIM {
                _ if state & HOLDER != 0 => return Ok(Attempt::Refused(state)),
                0 => state & RESTRAINT,
                claim if claim == rights.own => restraint::after_hand_off(state),
                claim if claim == rights.lapsed || rights.overrules_any => {
                    restraint::after_overruling(state)
                }
                _ => return Ok(Attempt::Refused(state)),
            };
            let held = restraint | state & WAITERS | flags | u64::from(locker.id());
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
        let rights = Rights { overrules_any: wait.is_err(), ..Rights::default() };
        match self.try_lock(locker, rights, 0)? {
            Attempt::Taken(handover) => Ok(handover),
            refused => Waiter::new(self, locker, wait?).lock(refused),
        }
    }

    /// The last access to the word. Releasing a free lock does nothing.
    #[inline]
    pub fn release(&self, scope: Scope) -> WakeUps {
        let futex = Futex::low_half(&self.0, scope);
        let free = |state| (state & HOLDER != 0).then_some(state & (CLAIM | RESTRAINT));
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
        // In this order, a claimant of high priority does not take both, and hide the others for good.
        if self.state & CLAIM != 0 {
            self.futex.lanes(CLAIMANT_LANE).wake(1);
        }
        if self.state & WAITERS != 0 {
            self.futex.wake(1);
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
    /// The claim that it has made, or 0.
    claim: u64,
    /// Another's claim that it is waiting for at the free lock, and when it will stop.
    grace: Option<(u64, Nanos)>,
    patrol: Option<Patrol>,
}

impl<'a, L: Locker> Waiter<'a, L> {
    fn new(word: &'a Word, locker: &'a L, deadline: Option<Deadline>) -> Self {
        let (since, grace, patrol) = (None, None, None);
        Self { word, locker, deadline, since, overtakings: 0, claim: 0, grace, patrol }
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
        let lapsed =
            self.grace.filter(|&(_, end)| clock::now() >= end).map_or(0, |(claim, _)| claim);
        let rights = Rights { own: self.claim, lapsed, overrules_any: wake == Wake::TimedOut };
        self.word.try_lock(self.locker, rights, self.since.map_or(0, |_| WAITERS))
    }

    /// Changes `state` to `next` and sets `WAITERS`, as others may sleep behind this thread.
    fn announce(&self, state: u64, next: u64) -> bool {
        self.word.0.compare_exchange(state, next | WAITERS, Relaxed, Relaxed).is_ok()
    }

    /// Fails with `ETIMEDOUT`, unless the lock has left `state`.
    fn give_up(&self, state: u64) -> Result<Wake, Errno> {
        let next = if state & CLAIM == self.claim { state & !CLAIM } else { state };
        if self.announce(state, next) { Err(libc::ETIMEDOUT) } else { Ok(Wake::TimedOut) }
    }

    /// One that has only patrolled has not been overtaken, and would pass higher priorities.
    fn may_claim(&self, state: u64) -> bool {
        self.overtakings > 0
            && self.since.is_some_and(|since| clock::now() - since >= PATIENCE)
            && state & CLAIM == 0
            && restraint::allows_claim(state, self.overtakings >= OVERTAKINGS)
    }

    /// Sleeps, unless the lock has left `state`.
    fn sleep(&mut self, state: u64) -> Wake {
        let fresh = if self.may_claim(state) { new_claim() } else { 0 };
        if !self.announce(state, state | fresh) {
            return Wake::Changed;
        }
        let (claim, now) = (state & CLAIM, clock::now());
        self.claim = if claim == self.claim { claim | fresh } else { fresh };
        self.since.get_or_insert(now);
        let running = self.grace.filter(|&(awaited, _)| awaited == claim);
        self.grace = (state & HOLDER == 0).then(|| running.unwrap_or((claim, now + GRACE)));
        let wake = self.park((state | WAITERS) as u32, now);
        self.overtakings += u32::from(wake == Wake::Woken && self.overtakings < OVERTAKINGS);
        wake
    }

    fn park(&mut self, expected: u32, now: Nanos) -> Wake {
        let (locker, deadline) = (self.locker, self.deadline);
        let lane = if self.claim == 0 { QUEUE_LANE } else { CLAIMANT_LANE };
        let futex = Futex::low_half(&self.word.0, locker.scope()).lanes(lane);
        if let Some((_, end)) = self.grace {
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
