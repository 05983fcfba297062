//! The lock word that the kernel understands, and the protocol without priority inheritance.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HOLDER` | The holder's kernel id, or 0. |
//! | `DIED` | The kernel cleared `HOLDER`, because that thread died. |
//! | `WAITERS` | The next unlock wakes a sleeper, who sets it again. Too often set costs a wake-up. |
//! | `TURNS` | A [reservation](crate::raw::reservation) for waiters that are woken. Any value is safe. |
//! | `RANK` | The highest priority that has asked for those turns, under a ceiling. Any value is safe. |
//!
//! The first three rows are the futex. The protocol is the private mutex's, but a waiter does not nap,
//! and between processes a wake-up may die with its sender or its taker, so sleepers recheck. A waiter
//! starves only behind higher real-time priorities.

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::recheck::Recheck;
use crate::raw::reservation::{Claim, MAX_TURNS};
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope, Wake};

pub const HOLDER: u64 = libc::FUTEX_TID_MASK as u64;
pub const DIED: u64 = libc::FUTEX_OWNER_DIED as u64;
pub const WAITERS: u64 = libc::FUTEX_WAITERS as u64;
const TURN: u64 = 1 << 32;
const TURNS: u64 = MAX_TURNS as u64 * TURN;
const RANK_SHIFT: u32 = 44;
const RANK: u64 = 0x7f << RANK_SHIFT;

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

    /// Whether other processes use the word.
    fn is_shared(&self) -> bool;

    /// The word that counts rechecks.
    fn census(&self) -> &AtomicU32;

    /// The thread's own real-time priority, where that is known. It overrules the turns of lower ones.
    fn rank(&self) -> u32 {
        0
    }

    /// Runs `swap`, which is true if it has made the thread the holder. An error ends the wait.
    fn around_swap(&self, swap: impl FnOnce() -> bool) -> Result<bool, Errno>;

    fn around_sleep<R>(&self, sleep: impl FnOnce() -> R) -> R {
        sleep()
    }
}

fn turns(state: u64) -> u32 {
    ((state & TURNS) / TURN) as u32
}

fn rank(state: u64) -> u32 {
    ((state & RANK) >> RANK_SHIFT) as u32
}

/// The futex half of `state`, with that reservation.
fn reserved(state: u64, turns: u32, rank: u32) -> u64 {
    let rank = if turns == 0 { 0 } else { u64::from(rank) << RANK_SHIFT };
    state & (TURN - 1) | (u64::from(turns) * TURN) | rank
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

    #[inline]
    pub fn lock(&self, locker: &impl Locker, wait: Wait) -> Result<Handover, Errno> {
        let claim = if wait.is_err() { Claim::OVERRULING } else { Claim::default() };
        let waiter = Waiter { word: self, locker, claim, owed: 0, recheck: None };
        waiter.take_or(|_| None)?.or_else(|_| waiter.wait(wait?))
    }

    /// The last access to the word. Releasing a free lock does nothing.
    #[inline]
    pub fn release(&self, scope: Scope) -> WakeUp {
        let futex = Futex::low_half(&self.0, scope);
        let free = |state| (state & HOLDER != 0).then_some(state & (TURNS | RANK));
        // Release pairs with the acquire in `take_or`.
        WakeUp { futex, state: self.0.fetch_update(Release, Relaxed, free).unwrap_or(0) }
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
pub struct WakeUp {
    futex: Futex,
    state: u64,
}

impl WakeUp {
    #[inline]
    pub fn send(self) {
        if self.state & WAITERS != 0 {
            self.futex.wake(1);
        }
    }
}

/// How the lock was taken, or the state that kept the thread out, or the locker's error.
type Attempt = Result<Result<Handover, u64>, Errno>;

/// One thread's wait for the word.
struct Waiter<'a, L> {
    word: &'a Word,
    locker: &'a L,
    claim: Claim,
    /// `WAITERS` once it has slept: it may have taken a wake-up, or found one that has died.
    owed: u64,
    recheck: Option<Recheck>,
}

impl<L: Locker> Waiter<'_, L> {
    /// Takes the lock if it may. Otherwise it tries once to make that `change`, if any, and gives the
    /// state that it wanted, as the private mutex does.
    #[inline]
    fn take_or(&self, change: impl Fn(u64) -> Option<u64>) -> Attempt {
        let (word, claim) = (&self.word.0, self.claim);
        loop {
            let state = word.load(Relaxed);
            // Acquire pairs with the release in `release`.
            let swap = |new| word.compare_exchange(state, new, Acquire, Relaxed).is_ok();
            let passes = || claim.passes() || self.locker.rank() > rank(state);
            if state & HOLDER == 0 && (turns(state) == 0 || passes()) {
                let held = state & WAITERS | self.owed | u64::from(self.locker.id());
                let held = reserved(held, claim.after_taking(turns(state)), rank(state));
                if self.locker.around_swap(|| swap(held))? {
                    return Ok(Ok(Handover::of(state)));
                }
            } else {
                change(state).filter(|&new| new != state).map(swap);
                return Ok(Err(change(state).unwrap_or(state)));
            }
        }
    }

    #[cold]
    fn wait(mut self, deadline: Option<Deadline>) -> Result<Handover, Errno> {
        self.claim = Claim::begin();
        loop {
            let spins = self.owed == 0 || self.claim.is_overtaken();
            if spins && let Ok(handover) = self.try_awake()? {
                return Ok(handover);
            }
            let state = match self.take_or(|state| Some(state | WAITERS))? {
                Ok(handover) => return Ok(handover),
                Err(state) => state,
            };
            if self.sleep(state, deadline) == Wake::TimedOut {
                let left =
                    |state| reserved(state, self.claim.after_leaving(turns(state)), rank(state));
                return self.take_or_leave(|state| left(state) | WAITERS);
            }
        }
    }

    /// The last try. If that fails, the `change` is surely made.
    fn take_or_leave(&self, change: impl Fn(u64) -> u64) -> Result<Handover, Errno> {
        loop {
            let state = match self.take_or(|_| None)? {
                Ok(handover) => return Ok(handover),
                Err(state) => state,
            };
            if self.word.0.compare_exchange(state, change(state), Relaxed, Relaxed).is_ok() {
                return Err(libc::ETIMEDOUT);
            }
        }
    }

    /// Tries for as long as the policy likes, and reserves the lock if that is due.
    fn try_awake(&mut self) -> Attempt {
        let (mut attempt, is_overdue) = (self.take_or(|_| None), self.claim.is_overdue());
        if is_overdue && let Ok(Err(state)) = attempt {
            let (wanted, own) = (self.claim.ask(turns(state)), self.locker.rank());
            let ask = |state| Some(reserved(state, turns(state).max(wanted), rank(state).max(own)));
            attempt = self.take_or(ask);
        }
        if let Ok(Err(_)) = attempt {
            let has_ended = || {
                attempt = self.take_or(|_| None);
                !matches!(attempt, Ok(Err(_)))
            };
            if is_overdue {
                spin::for_turn(has_ended)
            } else {
                spin::for_lock(has_ended)
            };
        }
        attempt
    }

    fn sleep(&mut self, state: u64, deadline: Option<Deadline>) -> Wake {
        let (word, locker, expected) = (&self.word.0, self.locker, state as u32);
        let futex = Futex::low_half(word, locker.scope());
        self.owed = WAITERS;
        if state & HOLDER == 0 {
            locker
                .around_sleep(|| self.claim.defer(futex, expected, || word.load(Relaxed) == state));
            return Wake::Elapsed;
        }
        let wake = if locker.is_shared() {
            let census = locker.census();
            let recheck = self.recheck.get_or_insert_with(|| Recheck::join(futex, census));
            let wake =
                locker.around_sleep(|| recheck.sleep(futex, expected, deadline, Cancel::Never));
            if wake == Wake::Elapsed {
                recheck.adjust(futex, census);
            }
            wake
        } else {
            locker.around_sleep(|| futex.wait(expected, deadline))
        };
        self.claim.note(wake);
        wake
    }
}
