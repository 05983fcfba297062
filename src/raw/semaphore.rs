//! The counting semaphore, in glibc's format and protocol, so that a peer may be plain glibc.
//!
//! | Bits of `state` | Meaning |
//! |---|---|
//! | 0–31 | The value. This half is the futex. |
//! | 32–63 | Waiters that may be asleep. Too high after a kill or `fork`, which costs a wake-up. |
//!
//! A waiter counts itself before it sleeps, and sleeps only while the value is 0. A spinning
//! waiter is not counted, so a hand-off to it stays out of the kernel. Each post that finds a waiter
//! wakes one, and never relies on an earlier post, whose thread may have stopped before its wake-up.
//!
//! Sleepers are woken by priority, then in order of arrival, but a running thread may take the
//! unit first: a waiter can starve.
//!
//! Between processes a wake-up can die with its taker, so a sleeper may [recheck](super::recheck).
//! POSIX's waits do not: a signal that came between two timed sleeps would give no `EINTR`.

use super::recheck::Recheck;
use super::spin;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64, prefetch_for_write};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope, Wake};

/// The greatest value, `SEM_VALUE_MAX`.
pub const MAX_VALUE: u32 = i32::MAX as u32;
/// Below this value a post adds without comparing, so that a crowd cannot make it retry. One that stalls
/// through a billion others could go just past the greatest value, for which the half has room.
const FAR_FROM_FULL: u32 = MAX_VALUE / 2;
const WAITER: u64 = 1 << 32;
/// glibc's mark on a process-shared semaphore.
const SHARED: u32 = 128;
/// Behind more sleepers than this, a spin only gets in the way: every post enters the kernel anyway.
const FEW_SLEEPERS: u32 = 4;

#[inline]
fn value(state: u64) -> u32 {
    state as u32
}

#[inline]
fn waiters(state: u64) -> u32 {
    (state >> 32) as u32
}

#[inline]
fn futex_of(state: *const AtomicU64, sharing: u32) -> Futex {
    Futex::low_half_at(state, if sharing == 0 { Scope::Private } else { Scope::Shared })
}

/// The first 16 bytes of a `sem_t`.
#[derive(Debug)]
#[repr(C)]
pub struct Semaphore {
    state: AtomicU64,
    sharing: u32,
    /// Padding to glibc. In a shared semaphore, it is the rechecks' census.
    census: AtomicU32,
}

impl Semaphore {
    const_fn! {
        /// `value` must not exceed [`MAX_VALUE`].
        pub fn new(value: u32, scope: Scope) -> Self {
            assert!(value <= MAX_VALUE, "a semaphore's value is at most 2^31 - 1");
            let sharing = if matches!(scope, Scope::Shared) { SHARED } else { 0 };
            Self { state: AtomicU64::new(value as u64), sharing, census: AtomicU32::new(0) }
        }
    }

    /// Whether these bytes can be a process-shared semaphore.
    pub fn is_valid_shared(&self) -> bool {
        self.sharing == SHARED && self.value() <= MAX_VALUE
    }

    /// Whether these bytes can be a process-private semaphore.
    pub fn is_valid_private(&self) -> bool {
        self.sharing == 0 && self.value() <= MAX_VALUE
    }

    #[inline]
    pub fn value(&self) -> u32 {
        value(self.state.load(Relaxed))
    }

    /// How many waiters have gone to sleep, including any that were killed there.
    pub fn waiters(&self) -> u32 {
        waiters(self.state.load(Relaxed))
    }

    /// How many waiters are asleep at this instant, by the kernel's count.
    #[cfg(not(loom))]
    pub fn sleepers(&self) -> u32 {
        self.futex().sleepers(self.waiters().min(1 << 22))
    }

    #[inline]
    fn futex(&self) -> Futex {
        futex_of(&self.state, self.sharing)
    }

    /// Takes a unit if there is one, and subtracts `registration` in the same step.
    #[inline]
    fn take(&self, registration: u64) -> bool {
        let taken = |state| (value(state) > 0).then(|| state.wrapping_sub(1 + registration));
        // Acquire pairs with the release in `post`.
        self.state.fetch_update(Acquire, Relaxed, taken).is_ok()
    }

    #[inline]
    pub fn try_wait(&self) -> bool {
        self.take(0)
    }

    /// Takes a unit. Fails with `ETIMEDOUT`, or `EINTR` if a signal handler ended the sleep.
    /// As with glibc, it sleeps on if the waiter that a post woke is killed or stopped.
    #[inline]
    pub fn wait(&self, deadline: Option<Deadline>, cancel: Cancel) -> Result<(), Errno> {
        prefetch_for_write(self);
        cancel.test();
        if self.try_wait() { Ok(()) } else { self.wait_contended(deadline, cancel, false) }
    }

    /// [`wait`](Self::wait), which on a shared semaphore also finds a unit whose wake-up was lost.
    #[inline]
    pub fn wait_rechecking(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        prefetch_for_write(self);
        let rechecks = self.sharing != 0;
        if self.try_wait() {
            Ok(())
        } else {
            self.wait_contended(deadline, Cancel::Never, rechecks)
        }
    }

    #[cold]
    fn wait_contended(
        &self,
        deadline: Option<Deadline>,
        cancel: Cancel,
        rechecks: bool,
    ) -> Result<(), Errno> {
        if self.waiters() <= FEW_SLEEPERS && spin::for_event(deadline, || self.try_wait()) {
            return Ok(());
        }
        self.state.fetch_add(WAITER, Relaxed);
        let (futex, census) = (self.futex(), &self.census);
        let mut recheck = rechecks.then(|| Recheck::join(futex, census));
        cancel.guard(&|| self.give_up(), || {
            while !self.take(WAITER) {
                let wake = match recheck {
                    Some(recheck) => recheck.sleep(futex, 0, deadline, cancel),
                    None => futex.wait_or_cancel(0, deadline, cancel),
                };
                if let (Wake::Elapsed, Some(recheck)) = (wake, &mut recheck) {
                    recheck.adjust(futex, census);
                }
                let error = match wake {
                    Wake::TimedOut => libc::ETIMEDOUT,
                    Wake::Interrupted => libc::EINTR,
                    _ => continue,
                };
                self.give_up();
                return Err(error);
            }
            Ok(())
        })
    }

    /// Leaves without a unit, passing on any wake-up that this waiter may have taken.
    fn give_up(&self) {
        let futex = self.futex();
        let state = self.state.fetch_sub(WAITER, Relaxed);
        if value(state) > 0 && waiters(state) > 1 {
            futex.wake(1);
        }
    }

    /// Adds a unit, or fails with `EOVERFLOW`. Async-signal-safe.
    #[inline]
    pub fn post(&self) -> Result<(), Errno> {
        prefetch_for_write(self);
        // The semaphore may be unmapped as soon as the unit is there.
        let (word, sharing) = (&raw const self.state, self.sharing);
        // Each release pairs with the acquire in `take`.
        let state = if self.value() < FAR_FROM_FULL {
            self.state.fetch_add(1, Release)
        } else {
            core::hint::cold_path();
            let added = |state| (value(state) < MAX_VALUE).then(|| state + 1);
            self.state.fetch_update(Release, Relaxed, added).or(Err(libc::EOVERFLOW))?
        };
        if waiters(state) > 0 {
            futex_of(word, sharing).wake(1);
        }
        Ok(())
    }
}
