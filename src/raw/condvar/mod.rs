//! POSIX's process-private condition variable.
//!
//! | Part of `state` | Meaning |
//! |---|---|
//! | `ASLEEP` | A waiter that no signal has released may be asleep on the low half. |
//! | `DESTROYING` | `destroy` sleeps on the high half until no waiter is left. |
//! | `SIGNALS` | Counts signals and broadcasts. It wraps, and is 0 only before the first. |
//! | `PENDING` | Signals that no waiter has answered yet by returning. |
//! | `WAITERS` | Threads that are using the object. |
//!
//! A waiter notes `SIGNALS` before it unlocks the mutex, and returns once it is awake and finds that
//! changed. A signal changes it, which releases whoever is awake, and wakes the sleeper that the kernel
//! picks, by priority and then by arrival. Nothing else changes it, so no wait returns without cause.
//!
//! - At least `PENDING` waiters will leave without another signal. If those are all, a signal has
//!   nothing to do.
//! - A waiter that times out or is cancelled while a signal is pending may have taken it. The first
//!   answers it by returning, and the second sends it again. Otherwise neither disturbs anybody.
//! - No waiter depends on another: a broadcast wakes all at once, and requeues none.
//!
//! A waiter misses a signal only if it stalls, while awake, for an exact multiple of 2^30 of them.
//! No waiter starves, except behind threads of a higher real-time priority.

mod marks;

use self::marks::Marks;
use super::fork_generation::ForkGeneration;
use super::mutex::Mutex;
use super::spin;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::{ALL, Futex, Scope, Wake};

const ASLEEP: u64 = 1;
const DESTROYING: u64 = 2;
const SIGNAL: u64 = 4;
const SIGNALS: u64 = (1 << 32) - SIGNAL;
const ONE_PENDING: u64 = 1 << 32;
/// A signal that finds this many pending is a broadcast.
const MAX_PENDING: u64 = (1 << 10) - 1;
const PENDING: u64 = MAX_PENDING * ONE_PENDING;
/// Linux has no more thread ids than fit from this bit up.
const WAITER: u64 = 1 << 42;

#[inline]
fn waiters(state: u64) -> u64 {
    state / WAITER
}

#[inline]
fn pending(state: u64) -> u64 {
    (state & PENDING) / ONE_PENDING
}

#[inline]
fn is_awaited(state: u64) -> bool {
    pending(state) < waiters(state)
}

/// `state` with that many signals pending, or as many as it has waiters and room for.
fn with_pending(state: u64, count: u64) -> u64 {
    let state = state & !PENDING | (count.min(waiters(state)).min(MAX_PENDING) * ONE_PENDING);
    if count < waiters(state) { state } else { state & !ASLEEP }
}

/// The state after a signal or a broadcast, and how many sleepers to wake.
fn signalled(state: u64, is_broadcast: bool) -> (u64, u32) {
    let wakes_all = is_broadcast || pending(state) == MAX_PENDING;
    let (count, wakes) = if wakes_all { (waiters(state), ALL) } else { (pending(state) + 1, 1) };
    let signals = (state.wrapping_add(SIGNAL) & SIGNALS).max(SIGNAL);
    (with_pending(state & !SIGNALS | signals, count), if state & ASLEEP == 0 { 0 } else { wakes })
}

/// A mutex that a condvar can wait with.
pub trait WaitMutex {
    fn unlock(&self) -> Result<(), Errno>;
    fn relock(&self) -> Result<(), Errno>;
}

impl WaitMutex for Mutex {
    fn unlock(&self) -> Result<(), Errno> {
        self.unlock();
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.lock();
        Ok(())
    }
}

/// All-zero bytes are a condvar on the real-time clock.
///
/// It has 40 bytes, since some of glibc's initializers set no more.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    state: AtomicU64,
    generation: ForkGeneration,
    padding: [u32; 4],
    marks: Marks,
}

#[cfg(not(loom))]
const _: () = assert!(core::mem::offset_of!(Condvar, marks) == 28);

impl Condvar {
    const_fn! {
        #[inline]
        pub fn new(clock: Clock) -> Self {
            let (state, generation) = (AtomicU64::new(0), ForkGeneration::new());
            Self { state, generation, padding: [0; 4], marks: Marks::new(clock) }
        }
    }

    /// A condvar one signal before its counter wraps.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { state: AtomicU64::new(SIGNALS), ..Self::default() }
    }

    pub fn clock(&self) -> Clock {
        self.marks.clock()
    }

    /// Releases at least one waiter, if there is any.
    #[inline]
    pub fn signal(&self) {
        self.notify(false);
    }

    /// Releases every waiter.
    #[inline]
    pub fn broadcast(&self) {
        self.notify(true);
    }

    #[inline(always)]
    fn notify(&self, is_broadcast: bool) {
        // The mutex orders a waiter's arrival before any signal that must reach it.
        if is_awaited(self.state.load(Relaxed)) {
            self.release(is_broadcast);
        }
    }

    #[inline(never)]
    fn release(&self, is_broadcast: bool) {
        let futex = self.futex();
        let next = |state| is_awaited(state).then(|| signalled(state, is_broadcast).0);
        if self.generation.is_current()
            && let Ok(state) = self.state.fetch_update(Relaxed, Relaxed, next)
            && let (_, wakes @ 1..) = signalled(state, is_broadcast)
        {
            futex.wake(wakes);
        }
    }

    /// Unlocks `mutex`, waits, and relocks it, also before a cancelled thread's handlers run.
    /// Fails with `ETIMEDOUT` or with the mutex's error. One signal may release several waiters.
    pub fn wait(
        &self,
        mutex: &impl WaitMutex,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        cancel.test();
        self.generation.adopt(|| self.state.store(0, Relaxed));
        self.marks.note_waiter();
        let seen = self.state.fetch_add(WAITER, Relaxed) & SIGNALS;
        mutex.unlock().inspect_err(|_| self.abandon())?;
        let cancelled = || {
            self.abandon();
            let _ = mutex.relock();
        };
        let is_released = spin::for_event(deadline, || self.state.load(Relaxed) & SIGNALS != seen)
            || cancel.guard(&cancelled, || self.sleep(seen, deadline, cancel));
        let answers = |state| is_released || pending(state) > 0 && state & SIGNALS != seen;
        let found = self.leave(|state| {
            with_pending(state, pending(state).saturating_sub(answers(state).into()))
        });
        mutex.relock().and(if answers(found) { Ok(()) } else { Err(libc::ETIMEDOUT) })
    }

    /// False if the deadline passed first.
    fn sleep(&self, seen: u64, deadline: Option<Deadline>, cancel: Cancel) -> bool {
        let flagged = |state| (state & SIGNALS == seen).then_some(state | ASLEEP);
        while let Ok(state) = self.state.fetch_update(Relaxed, Relaxed, flagged) {
            match self.futex().wait_or_cancel((state | ASLEEP) as u32, deadline, cancel) {
                Wake::TimedOut => return false,
                // A signal that is still under way may wake us instead of an earlier sleeper, and is
                // then ours. With no such sleeper, or no signal yet, the wake-up is a stray one.
                Wake::Woken if seen != 0 && waiters(self.state.load(Relaxed)) > 1 => break,
                _ => {}
            }
        }
        true
    }

    /// Leaves without answering a signal. If one is pending, it is sent again.
    #[cold]
    fn abandon(&self) {
        let futex = self.futex();
        let resent = |state| match pending(state).checked_sub(1) {
            Some(others) if others < waiters(state) => {
                signalled(with_pending(state, others), false)
            }
            _ => (with_pending(state, pending(state)), 0),
        };
        if let (_, wakes @ 1..) = resent(self.leave(|state| resent(state).0)) {
            futex.wake(wakes);
        }
    }

    /// The waiter's last access. It counts itself out, makes that `change`, and returns the state
    /// between the two.
    #[inline]
    fn leave(&self, change: impl Fn(u64) -> u64) -> u64 {
        let destroyer = Futex::high_half(&self.state, Scope::Private);
        let next = |state: u64| Some(change(state.wrapping_sub(WAITER)));
        // Release pairs with the acquires in `destroy`.
        let (Ok(found) | Err(found)) = self.state.fetch_update(Release, Relaxed, next);
        if found & DESTROYING != 0 && waiters(found) == 1 {
            destroyer.wake(ALL);
        }
        found.wrapping_sub(WAITER)
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private)
    }

    /// Whether a thread of this process has waited on it.
    #[inline]
    pub fn has_been_awaited(&self) -> bool {
        self.generation.is_current()
    }

    /// Returns once every released waiter has let go of the object. The mutex may be held.
    #[inline]
    pub fn destroy(&self) {
        // Acquire pairs with the release in `leave`.
        if waiters(self.state.load(Acquire)) > 0 {
            self.wait_until_empty();
        }
    }

    #[cold]
    fn wait_until_empty(&self) {
        if !self.generation.is_current() || self.marks.are_cleared() {
            return;
        }
        let flagged = |state| (waiters(state) > 0).then_some(state | DESTROYING);
        // The acquires pair with the release in `leave`.
        while let Ok(state) = self.state.fetch_update(Acquire, Acquire, flagged) {
            Futex::high_half(&self.state, Scope::Private).wait((state >> 32) as u32, None);
        }
        self.state.store(0, Relaxed);
    }
}
