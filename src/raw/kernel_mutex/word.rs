//! The lock word that the kernel understands, and the protocol without priority inheritance.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `HOLDER` | The holder's kernel id, or 0. |
//! | `DIED` | The kernel cleared `HOLDER`, because that thread died. |
//! | `WAITERS` | The next unlock wakes a sleeper, who sets it again. Too often set costs a wake-up. |
//! | `TURNS` | So many of the next unlocks are for a waiter that they wake. Any value is safe. |
//! | `CLAIMANT` | Tells apart the waiters that claim turns. 0 if there are none. Any value is safe. |
//! | `HANDED_OFF` | When a waiter last took a claimed turn. Any value is safe. |
//!
//! The first three rows are the futex. An unlock wakes the sleeper that the kernel picks, by priority
//! and then by arrival, and a claim never changes that choice.
//!
//! Newcomers barge. A waiter that they overtake after [`PATIENCE`] claims the next turn for the sleepers.
//! It has gone to the back of their queue, though. So if it is overtaken again, it claims turns for all
//! of them, up to its own. Nothing depends on a waiter staying alive or awake:
//!
//! - Whoever has waited [`GRACE`] at a free lock, or may not wait, overrules the claim. A thread that
//!   has lately waited in vain does so at once.
//! - Between processes a wake-up may die with its sender or its taker, so sleepers recheck.
//!
//! A waiter can starve behind higher real-time priorities, or if it never runs within `GRACE`.

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::recheck::Recheck;
use crate::raw::spin::{self, GRACE, PATIENCE};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Deadline, MICROSECOND, Nanos};
use crate::sys::futex::{Futex, Scope, Wake};

pub const HOLDER: u64 = libc::FUTEX_TID_MASK as u64;
pub const DIED: u64 = libc::FUTEX_OWNER_DIED as u64;
pub const WAITERS: u64 = libc::FUTEX_WAITERS as u64;
const TURN: u64 = 1 << 32;
const MAX_TURNS: u32 = 0xfff;
const TURNS: u64 = MAX_TURNS as u64 * TURN;
const CLAIMANT: u64 = 0xfff << 44;
const CLAIM: u64 = TURNS | CLAIMANT;
/// In units of 0.13 ms. It wraps after 34 ms, which delays a claim by `PATIENCE` at worst.
const HANDED_OFF: u64 = 0xff << 56;
const HANDED_OFF_UNIT: Nanos = 1 << 17;

/// The futex bit with which version 0.1.0 looks for ordinary sleepers.
const BIT: u32 = 1;
/// A waiter that has been overtaken this often claims turns for every sleeper.
const OVERTAKINGS: u32 = 2;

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

    /// The word that counts spinners and rechecks.
    fn census(&self) -> &AtomicU32;

    /// Runs `swap`, which is true if it has made the thread the holder. An error ends the wait.
    fn around_swap(&self, swap: impl FnOnce() -> bool) -> Result<bool, Errno>;

    fn around_sleep(&self, sleep: impl FnOnce() -> Wake) -> Wake {
        sleep()
    }
}

/// Which claims on a free lock do not keep a thread out.
#[derive(Clone, Copy, Default)]
struct Rights {
    /// An unlock has just woken it.
    is_woken: bool,
    /// Its name as a claimant, or 0.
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

/// The time in `unit`s, in the bits of `field`.
fn stamp(field: u64, unit: Nanos) -> u64 {
    (clock::now() / unit) << field.trailing_zeros() & field
}

/// Whether newcomers have had their time since the last hand-off.
fn is_hand_off_due(state: u64) -> bool {
    let age = stamp(HANDED_OFF, HANDED_OFF_UNIT).wrapping_sub(state & HANDED_OFF);
    state & HANDED_OFF == 0 || (age >> HANDED_OFF.trailing_zeros()) * HANDED_OFF_UNIT >= PATIENCE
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
            let handed_off = || stamp(HANDED_OFF, HANDED_OFF_UNIT);
            let (upper, was_in_vain) = match state & CLAIM {
                _ if state & HOLDER != 0 => return Ok(Attempt::Refused(state)),
                _ if state & TURNS == 0 => (state & HANDED_OFF, false),
                claim if rights.own != 0 && claim & CLAIMANT == rights.own => (handed_off(), false),
                claim if rights.is_woken && claim & TURNS == TURN => (handed_off(), false),
                claim if rights.is_woken => (handed_off() | (claim - TURN), false),
                claim if claim == rights.lapsed => (state & HANDED_OFF, true),
                _ if rights.overrules_any || !spin::honours_reservations() => {
                    (state & HANDED_OFF, false)
                }
                _ => return Ok(Attempt::Refused(state)),
            };
            let held = upper | state & WAITERS | flags | u64::from(locker.id());
            // Acquire pairs with the release in `release`.
            let swap = || {
                self.0
                    .compare_exchange(state, held, Acquire, Relaxed)
                    .map_err(|now| state = now)
                    .is_ok()
            };
            if locker.around_swap(swap)? {
                if was_in_vain {
                    spin::note_unclaimed_reservation();
                }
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
    pub fn release(&self, scope: Scope) -> WakeUp {
        let futex = Futex::low_half(&self.0, scope);
        let free = |state| (state & HOLDER != 0).then_some(state & (CLAIM | HANDED_OFF));
        // Release pairs with the acquire in `try_lock`.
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

/// One thread's wait for the word.
struct Waiter<'a, L> {
    word: &'a Word,
    locker: &'a L,
    deadline: Option<Deadline>,
    /// When it first went to sleep. From then on it may hold a wake-up, so it always sets `WAITERS`.
    since: Option<Nanos>,
    overtakings: u32,
    /// Its name as a claimant, while its claim stands, or 0.
    claim: u64,
    /// Another's claim that it is waiting for at the free lock, and when it will stop.
    grace: Option<(u64, Nanos)>,
    recheck: Option<Recheck>,
}

impl<'a, L: Locker> Waiter<'a, L> {
    fn new(word: &'a Word, locker: &'a L, deadline: Option<Deadline>) -> Self {
        let (since, grace, recheck) = (None, None, None);
        Self { word, locker, deadline, since, overtakings: 0, claim: 0, grace, recheck }
    }

    #[cold]
    fn lock(mut self, refused: Attempt) -> Result<Handover, Errno> {
        let (mut attempt, mut wake) = (Ok(refused), Wake::Woken);
        let is_refused = |attempt| matches!(attempt, Ok(Attempt::Refused(_)));
        loop {
            // A thread spins when it comes, and each time that it is woken.
            if wake == Wake::Woken && is_refused(attempt) {
                spin::for_lock_in(self.locker.census(), || {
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
        let is_woken = self.since.is_some() && wake == Wake::Woken;
        let rights =
            Rights { is_woken, own: self.claim, lapsed, overrules_any: wake == Wake::TimedOut };
        self.word.try_lock(self.locker, rights, self.since.map_or(0, |_| WAITERS))
    }

    /// Changes `state` to `next` and sets `WAITERS`, as others may sleep behind this thread.
    fn announce(&self, state: u64, next: u64) -> bool {
        self.word.0.compare_exchange(state, next | WAITERS, Relaxed, Relaxed).is_ok()
    }

    /// Fails with `ETIMEDOUT`, unless the lock has left `state`.
    fn give_up(&self, state: u64) -> Result<Wake, Errno> {
        let next = if state & CLAIMANT == self.claim { state & !CLAIM } else { state };
        if self.announce(state, next) { Err(libc::ETIMEDOUT) } else { Ok(Wake::TimedOut) }
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.word.0, self.locker.scope()).bitset(BIT)
    }

    /// The claim that it may make in `state`. One that has only rechecked has not been overtaken.
    fn new_claim(&self, state: u64) -> Option<u64> {
        let insists = self.overtakings >= OVERTAKINGS;
        let is_due = self.overtakings > 0
            && self.since.is_some_and(|since| clock::now() - since >= PATIENCE)
            && state & TURNS == 0
            && (insists || is_hand_off_due(state));
        is_due.then(|| {
            // Moving sleepers to where they are counts them, and disturbs none. A higher priority may
            // take every other turn, and what is left over ends with the claimant's own.
            let for_all = || 2 * (self.futex().requeue(self.futex(), MAX_TURNS / 2 - 2) + 2);
            let turns = if insists { for_all() } else { 1 };
            let name = stamp(CLAIMANT, MICROSECOND).max(1 << CLAIMANT.trailing_zeros());
            name | (u64::from(turns) * TURN)
        })
    }

    /// Sleeps, unless the lock has left `state`.
    fn sleep(&mut self, state: u64) -> Wake {
        // A grace starts before the swap confirms its claim. So a thread that is preempted here does not
        // come back to wait for a claim that has gone, and then again for the next.
        let (fresh, now) = (self.new_claim(state), clock::now());
        if !self.announce(state, fresh.map_or(state, |fresh| state & !CLAIM | fresh)) {
            return Wake::Changed;
        }
        let claim = state & CLAIM;
        let standing = if state & CLAIMANT == self.claim { self.claim } else { 0 };
        self.claim = fresh.map_or(standing, |fresh| fresh & CLAIMANT);
        self.since.get_or_insert(now);
        let running = self.grace.filter(|&(awaited, _)| awaited == claim);
        self.grace = (state & HOLDER == 0).then(|| running.unwrap_or((claim, now + GRACE)));
        let wake = self.park((state | WAITERS) as u32);
        self.overtakings += u32::from(wake == Wake::Woken && self.overtakings < OVERTAKINGS);
        wake
    }

    fn park(&mut self, expected: u32) -> Wake {
        let (locker, deadline) = (self.locker, self.deadline);
        let futex = self.futex();
        if let Some((_, end)) = self.grace {
            return locker.around_sleep(|| futex.nap_until(expected, end));
        }
        if !locker.is_shared() {
            return locker.around_sleep(|| futex.wait(expected, deadline));
        }
        let census = locker.census();
        let recheck = self.recheck.get_or_insert_with(|| Recheck::join(futex, census));
        let wake = locker.around_sleep(|| recheck.sleep(futex, expected, deadline, Cancel::Never));
        if wake == Wake::Elapsed {
            recheck.adjust(futex, census);
        }
        wake
    }
}
