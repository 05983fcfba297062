//! The process-private mutex: the three-state futex mutex, with [reservations](super::reservation).
//!
//! | Part of the word | Meaning | If it is stale |
//! |---|---|---|
//! | `HELD` | A thread holds it. | |
//! | `SLEEPERS` | The next unlock clears this, and wakes one sleeper. | One futile wake-up |
//! | turns | Newcomers leave the free lock to a waiter that has been woken. | It lapses. |
//!
//! While a thread sleeps, `SLEEPERS` is set or a woken thread is on its way. That thread sets it again
//! whether it takes the lock, sleeps or gives up. Every change of the word is a read-modify-write, so
//! an unlock either sees the flag or makes the sleep fail.
//!
//! The kernel keeps the sleepers, by priority and then by arrival. Nothing is counted or handed over,
//! so nobody waits for an absent waiter, and a forked child has nothing to forget.

use core::sync::atomic::compiler_fence;

use super::reservation::Claim;
use super::spin;
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope, Wake};
use crate::sys::observer::{self, Event, HAS_DEADLINE};
use crate::sys::process;

const FREE: u32 = 0;
const HELD: u32 = 1;
const SLEEPERS: u32 = 2;
const TURN: u32 = 4;

fn turns(word: u32) -> u32 {
    word / TURN
}

fn with_turns(word: u32, turns: u32) -> u32 {
    word % TURN + turns * TURN
}

/// The word once a waiter has taken the lock, if it may.
#[inline]
fn taken(word: u32, claim: Claim) -> Option<u32> {
    let is_open = word & HELD == 0 && (turns(word) == 0 || claim.passes());
    is_open.then(|| with_turns(word | HELD | passed_on(claim), claim.after_taking(turns(word))))
}

/// What a waiter owes the other sleepers as it leaves.
#[inline]
fn passed_on(claim: Claim) -> u32 {
    if claim.was_woken() { SLEEPERS } else { 0 }
}

/// All-zero bytes are a free mutex.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Mutex(AtomicU32);

impl Mutex {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU32::new(FREE))
        }
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        self.0.load(Relaxed) & HELD != 0
    }

    /// The fast path of [`lock`](Self::lock). It may fail on a lock that nobody holds.
    #[inline(always)]
    pub fn grab(&self) -> bool {
        if !process::is_alone_or_observed() {
            // Acquire pairs with the releases in `unlock` and `unlock_contended`.
            return self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok();
        }
        self.change_alone(FREE, HELD)
    }

    /// A process that has only ever had one thread needs no atomic instruction, as on glibc. Under the
    /// profiler this fails, and so leads to the slow paths.
    #[inline(always)]
    fn change_alone(&self, old: u32, new: u32) -> bool {
        // Only for the layout: this path can spare a jump.
        core::hint::cold_path();
        let is_old = self.0.load(Relaxed) == old && !observer::is_on();
        if is_old {
            // Release pairs with a try-lock in another process, which works on glibc.
            self.0.store(new, Release);
            // Keeps the critical section after the store, as a signal handler sees it.
            compiler_fence(SeqCst);
        }
        is_old
    }

    /// Takes the lock unless a thread holds it.
    #[inline]
    pub fn try_lock(&self) -> bool {
        self.take_and_tell(Claim::OVERRULING, 0)
    }

    #[inline(always)]
    fn take_and_tell(&self, claim: Claim, depth: usize) -> bool {
        let is_taken = self.take(claim);
        if is_taken {
            self.tell(Event::Locked, depth);
        }
        is_taken
    }

    #[inline(always)]
    fn tell(&self, event: Event, detail: usize) {
        observer::tell(event, core::ptr::from_ref(self).addr(), detail);
    }

    #[inline(always)]
    pub fn lock(&self) {
        if !self.grab() {
            self.lock_slowly(None, 1);
        }
    }

    /// False if the deadline passed first.
    #[inline]
    pub fn lock_until(&self, deadline: Deadline) -> bool {
        self.take_and_tell(Claim::default(), 0) || self.lock_slowly(Some(deadline), 1)
    }

    /// False if the deadline passed first. `depth` is as for [`Event::Locked`].
    #[cold]
    #[inline(never)]
    pub(super) fn lock_slowly(&self, deadline: Option<Deadline>, depth: usize) -> bool {
        if observer::is_on() && self.take_and_tell(Claim::default(), depth) {
            return true;
        }
        self.tell(Event::AwaitingMutex, if deadline.is_some() { HAS_DEADLINE } else { 0 });
        let is_taken = self.lock_contended(deadline);
        self.tell(Event::AwaitedMutex, is_taken.into());
        if is_taken {
            self.tell(Event::Locked, depth);
        }
        is_taken
    }

    fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        let mut claim = Claim::begin();
        if spin::for_lock(|| self.take(claim)) {
            return true;
        }
        loop {
            if claim.is_overtaken() && self.catch_up(&mut claim, deadline.is_none()) {
                return true;
            }
            let Err(word) = self.take_or(claim, |word| word | SLEEPERS) else { return true };
            if word & HELD == 0 {
                claim.defer(self.futex(), word, || self.0.load(Relaxed) == word);
                continue;
            }
            let wake = self.futex().wait(word, deadline);
            claim.note(wake);
            if wake == Wake::TimedOut {
                return self.take_or_leave(claim);
            }
        }
    }

    /// An overtaken waiter tries for as long as the policy likes, and reserves the lock if that is due.
    fn catch_up(&self, claim: &mut Claim, may_nap: bool) -> bool {
        let take = || self.take(*claim);
        if take() {
            return true;
        }
        if may_nap && !claim.has_asked() {
            // More naps save the holder nothing once another waiter has asked for something.
            spin::nap(|| self.0.load(Relaxed) == HELD);
            if take() {
                return true;
            }
        }
        if !claim.is_overdue() {
            return spin::for_lock(take);
        }
        let wanted = claim.ask(turns(self.0.load(Relaxed)));
        self.take_or(*claim, |word| with_turns(word, turns(word).max(wanted))).is_ok()
            || spin::for_turn(|| self.take(*claim))
    }

    /// Failing leaves the holder's cache line shared.
    #[inline]
    fn take(&self, claim: Claim) -> bool {
        // Acquire as in `grab`.
        self.0.fetch_update(Acquire, Relaxed, |word| taken(word, claim)).is_ok()
    }

    /// Takes the lock, or else tries once to make that `change`, and fails with the word that it wanted.
    /// A sleep on that word begins only if it has come about. Waiters that retried here could all stay
    /// one step behind a holder that keeps retaking the lock.
    fn take_or(&self, claim: Claim, change: impl Fn(u32) -> u32) -> Result<(), u32> {
        // Acquire as in `grab`.
        let Err(found) = self.0.fetch_update(Acquire, Relaxed, |word| taken(word, claim)) else {
            return Ok(());
        };
        if change(found) != found {
            let _ = self.0.compare_exchange(found, change(found), Relaxed, Relaxed);
        }
        Err(change(found))
    }

    /// A waiter's last try. If that fails, it withdraws its turns and passes on any wake-up.
    fn take_or_leave(&self, claim: Claim) -> bool {
        let left = |word| with_turns(word | passed_on(claim), claim.after_leaving(turns(word)));
        let next = |word| taken(word, claim).or(Some(left(word)));
        // Acquire as in `grab`.
        self.0.fetch_update(Acquire, Relaxed, next).is_ok_and(|word| taken(word, claim).is_some())
    }

    /// Any thread may unlock. Unlocking a free mutex does nothing.
    #[inline(always)]
    pub fn unlock(&self) {
        let is_done = match process::is_alone_or_observed() {
            // Release pairs with the acquire of whoever takes the lock next.
            false => self.0.compare_exchange(HELD, FREE, Release, Relaxed).is_ok(),
            true => self.change_alone(HELD, FREE),
        };
        if !is_done {
            self.unlock_contended();
        }
    }

    #[cold]
    fn unlock_contended(&self) {
        self.tell(Event::Unlocking, 0);
        let futex = self.futex();
        // Release as in `unlock`.
        if self.0.fetch_and(!(HELD | SLEEPERS), Release) & SLEEPERS != 0 {
            futex.wake(1);
        }
    }

    /// Whether a waiter has asked for a wake-up or a turn.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.0.load(Relaxed) > HELD
    }

    /// [`unlock`](Self::unlock), but a sleeper goes before any newcomer.
    #[inline]
    pub fn unlock_fair(&self) {
        if self.0.load(Relaxed) & SLEEPERS != 0 {
            self.reserve_for_sleeper();
        }
        self.unlock();
    }

    /// The wake-up comes before the unlock, so that a turn for nobody can be taken back.
    #[cold]
    fn reserve_for_sleeper(&self) {
        let reserved = |word| Some(with_turns(word & !SLEEPERS, turns(word).max(1)));
        let _ = self.0.fetch_update(Relaxed, Relaxed, reserved);
        if self.futex().wake(1) == 0 {
            let _ = self
                .0
                .fetch_update(Relaxed, Relaxed, |word| (turns(word) == 1).then(|| word - TURN));
        }
    }

    fn futex(&self) -> Futex {
        Futex::new(&self.0, Scope::Private)
    }
}
