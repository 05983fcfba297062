//! The event count under the shared condvar and the bounded buffer, which no death or stop can wedge.
//!
//! | Word | Meaning |
//! |---|---|
//! | even | Nobody has begun to wait since the last broadcast. |
//! | odd | Somebody may be waiting. Wrongly odd costs the next signal its system calls. |
//!
//! - A waiter makes the word odd, unlocks its lock and sleeps on that value. It never touches the
//!   object again, so it has nothing to clean up, and destroying waits for nobody.
//! - A broadcast adds one and wakes every sleeper, in one system call.
//! - A signal adds two and wakes the first sleeper. If that wake-up dies, the next sleeper to
//!   [recheck](super::recheck) finds the word changed, and returns. With no second sleeper, a signal is
//!   a broadcast, which makes the word even again.
//! - The word may wrap. A waiter misses a signal only if it stalls before its sleep for an exact
//!   multiple of 2^31 of them.
//!
//! Sleepers are woken by priority, and then by their place in the kernel's queue.

use super::recheck::{self, Recheck};
use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::{Futex, Scope, Wake};

const WAITERS: u32 = 1;
const SIGNAL: u32 = 2;

#[derive(Debug)]
#[repr(transparent)]
pub struct EventCount(AtomicU32);

impl EventCount {
    const_fn! {
        /// One that has counted `events`, and has no waiter.
        pub fn new(events: u32) -> Self {
            Self(AtomicU32::new(events.wrapping_mul(SIGNAL)))
        }
    }

    /// Begins a wait. Call it under the lock, which orders it before any signal that must reach us.
    pub fn prepare(&self, scope: Scope, census: &AtomicU32) -> Waiter {
        let futex = Futex::new(&self.0, scope);
        let recheck = (scope == Scope::Shared).then(|| Recheck::join(futex, census));
        Waiter { futex, recheck, seen: self.0.fetch_or(WAITERS, Relaxed) | WAITERS }
    }

    /// Releases at least one waiter, if there is any, once the result has been sent.
    #[inline]
    pub fn signal(&self, scope: Scope, census: &AtomicU32) -> WakeUp {
        let is_awaited = self.0.load(Relaxed) & WAITERS != 0;
        WakeUp(is_awaited.then(|| self.count_signal(Futex::new(&self.0, scope), census)).flatten())
    }

    /// Returns the futex if a wake-up is still owed.
    #[cold]
    fn count_signal(&self, futex: Futex, census: &AtomicU32) -> Option<Futex> {
        // The count comes first, as the object may be gone once the word has changed. Either
        // branch is right whatever it says.
        if recheck::is_crowded(census) || futex.sleepers(2) == 2 {
            self.0.fetch_add(SIGNAL, Relaxed);
            Some(futex)
        } else {
            futex.increment_and_wake_all();
            None
        }
    }

    /// Releases every waiter.
    #[inline]
    pub fn broadcast(&self, scope: Scope) {
        if self.0.load(Relaxed) & WAITERS != 0 {
            Futex::new(&self.0, scope).increment_and_wake_all();
        }
    }
}

/// The rest of a signal. It can follow the unlock, so that the sleeper does not run into the lock.
#[must_use]
pub struct WakeUp(Option<Futex>);

impl WakeUp {
    #[inline]
    pub fn send(self) {
        if let Some(futex) = self.0 {
            futex.wake(1);
        }
    }
}

/// A wait that has begun. It may be abandoned until it sleeps.
#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    futex: Futex,
    recheck: Option<Recheck>,
    seen: u32,
}

impl Waiter {
    /// Returns after a signal, which may have been another's, or fails with `ETIMEDOUT`.
    pub fn sleep(self, deadline: Option<Deadline>, cancel: Cancel) -> Result<(), Errno> {
        let (mut recheck, mut looks) = (self.recheck, 0u32);
        cancel.guard(&|| self.pass_on(), || {
            loop {
                let wake = match recheck {
                    Some(recheck) => recheck.sleep(self.futex, self.seen, deadline, cancel),
                    None => self.futex.wait_or_cancel(self.seen, deadline, cancel),
                };
                match wake {
                    Wake::Interrupted => {}
                    Wake::Elapsed => {
                        looks = looks.wrapping_add(1);
                        recheck.iter_mut().for_each(|it| it.adjust_unaided(self.futex, looks));
                    }
                    Wake::TimedOut => break Err(libc::ETIMEDOUT),
                    Wake::Woken | Wake::Changed => break Ok(()),
                }
            }
        })
    }

    /// Wakes another sleeper, if this one may have taken a signal that it will not act on.
    pub fn pass_on(self) {
        // Only the kernel may read a word that may be unmapped.
        let past = Deadline { clock: Clock::Monotonic, at: 0 };
        if self.futex.wait(self.seen, Some(past)) != Wake::TimedOut {
            self.futex.wake(1);
        }
    }
}
