//! The protocol of owned permits, apart from the file that holds them.
//!
//! | A permit's word | Meaning |
//! |---|---|
//! | `FREE` | Nobody holds it. |
//! | `ABANDONED` | Nobody holds it, and its last holder died with it. |
//! | Any other | The [`Holder`] that has it, alive or dead. |
//!
//! | Bits of `signal` | Meaning |
//! |---|---|
//! | 0, `SLEEPERS` | A waiter may be asleep. Left set by one that has gone, it costs one wake-up. |
//! | 1–31 | Changes before each wake-up, and wraps. The word is the futex. |
//!
//! Invariants:
//! - Each change of ownership is one compare-and-swap, so a kill leaves no step half done.
//! - A holder is alive before it appears in a word, and once dead it stays dead. So a verdict of
//!   death never goes stale, and only one of the sweeps that reach it can free the permit.
//! - Wake-ups are for speed. Whoever should send or act on one may be killed or stopped, so every
//!   waiter looks for itself once a [`PATROL`].
//!
//! A running thread may take a permit ahead of a sleeper: a waiter can starve.

use core::sync::atomic as local;

use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64, fence};
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::{self, Clock, Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope, Wake};

const FREE: u64 = 0;
const ABANDONED: u64 = 1;
const SLEEPERS: u32 = 1;
const CHANGE: u32 = 2;

/// How often a waiter looks for dead holders. It may leave every other look to another waiter.
pub const PATROL: Nanos = 20 * MILLISECOND;

/// One open handle in one process. No two are ever the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub u64);

/// Tells the living from the dead.
pub trait Liveness {
    fn is_alive(&self, holder: Holder) -> Result<bool, Errno>;
}

/// A permit that was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub index: u32,
    pub abandoned: bool,
}

/// The shared words that belong to no one permit.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Control {
    pub signal: AtomicU32,
    /// Counts finished sweeps, and wraps.
    pub sweeps: AtomicU32,
}

/// What one handle remembers. Any values are safe.
#[derive(Debug, Default)]
pub struct Hints {
    first_to_try: local::AtomicUsize,
    last_patrol: local::AtomicU64,
    sweeps_seen: local::AtomicU32,
}

/// One handle's view of the permits.
pub struct Pool<'a, L> {
    pub control: &'a Control,
    pub words: &'a [AtomicU64],
    pub hints: &'a Hints,
    pub liveness: &'a L,
}

impl<L: Liveness> Pool<'_, L> {
    fn futex(&self) -> Futex {
        Futex::new(&self.control.signal, Scope::Shared)
    }

    /// Takes a permit that nobody has. Makes no system call.
    #[inline]
    pub fn take(&self, taker: Holder) -> Option<Grant> {
        let first = self.hints.first_to_try.load(Relaxed);
        (first..self.words.len()).chain(0..first).find_map(|index| {
            let unheld = |word| (word <= ABANDONED).then_some(taker.0);
            // Acquire pairs with the release in `vacate`. Release pairs with the acquire in
            // `holder`, so that whoever sees the taker here also sees that it is alive.
            let word = self.words[index].fetch_update(AcqRel, Relaxed, unheld).ok()?;
            if index != first {
                self.hints.first_to_try.store(index, Relaxed);
            }
            Some(Grant { index: index as u32, abandoned: word == ABANDONED })
        })
    }

    /// Takes a permit that nobody has, or that a dead holder has.
    #[inline]
    pub fn try_acquire(&self, taker: Holder) -> Result<Option<Grant>, Errno> {
        match self.take(taker) {
            None => self.sweep().map(|()| self.take(taker)),
            grant => Ok(grant),
        }
    }

    /// Waits for a permit. Gives `None` if the deadline passes first.
    #[inline]
    pub fn acquire(
        &self,
        taker: Holder,
        deadline: Option<Deadline>,
    ) -> Result<Option<Grant>, Errno> {
        match self.take(taker) {
            None => self.acquire_contended(taker, deadline),
            grant => Ok(grant),
        }
    }

    #[cold]
    fn acquire_contended(
        &self,
        taker: Holder,
        deadline: Option<Deadline>,
    ) -> Result<Option<Grant>, Errno> {
        let mut grant = None;
        let mut took = || {
            grant = self.take(taker);
            grant.is_some()
        };
        // Behind sleepers, spinning would only take the permit that one of them is woken for.
        if self.control.signal.load(Relaxed) & SLEEPERS == 0 && spin::for_event(&mut took) {
            return Ok(grant);
        }
        while !deadline.is_some_and(Deadline::has_passed) {
            let span = self.patrol()?;
            let signal = self.control.signal.fetch_or(SLEEPERS, Relaxed) | SLEEPERS;
            // Pairs with the fence in `announce`: it sees the flag, or this sees the permit.
            fence(SeqCst);
            if took() {
                return Ok(grant);
            }
            // A step back of the real-time clock must not put off the next patrol.
            let limit =
                deadline.filter(|end| end.clock == Clock::Monotonic || end.remaining() < span);
            if self.futex().patrol(signal, span, limit) == Wake::TimedOut {
                break;
            }
            if took() {
                return Ok(grant);
            }
        }
        self.try_acquire(taker)
    }

    /// Sweeps if it is time to and nobody else has. Returns how long it is until the next time.
    fn patrol(&self) -> Result<Nanos, Errno> {
        let now = clock::now();
        let since = now.wrapping_sub(self.hints.last_patrol.load(Relaxed));
        if since < PATROL {
            return Ok(PATROL - since);
        }
        self.hints.last_patrol.store(now, Relaxed);
        let sweeps = self.control.sweeps.load(Relaxed);
        if self.hints.sweeps_seen.swap(sweeps, Relaxed) == sweeps {
            self.sweep()?;
        }
        Ok(PATROL)
    }

    /// Frees the permits of dead holders, and has this handle try an abandoned permit first.
    #[cold]
    pub fn sweep(&self) -> Result<(), Errno> {
        let mut alive = None;
        for index in 0..self.words.len() {
            match self.holder(index) {
                None => {}
                holder if holder == alive => {}
                Some(holder) if self.liveness.is_alive(holder)? => alive = Some(holder),
                Some(dead) => _ = self.abandon(dead, index as u32),
            }
        }
        if let Some(index) = self.words.iter().position(|word| word.load(Relaxed) == ABANDONED) {
            self.hints.first_to_try.store(index, Relaxed);
        }
        let sweeps = self.control.sweeps.fetch_add(1, Relaxed).wrapping_add(1);
        self.hints.sweeps_seen.store(sweeps, Relaxed);
        Ok(())
    }

    /// Who has a permit.
    pub fn holder(&self, index: usize) -> Option<Holder> {
        // Acquire pairs with the release in `take`.
        Some(self.words[index].load(Acquire)).filter(|&word| word > ABANDONED).map(Holder)
    }

    /// How many waiters are asleep at this instant.
    #[cfg(not(loom))]
    pub fn sleepers(&self) -> u32 {
        self.futex().sleepers()
    }

    /// Gives a permit back. False if `holder` does not have it.
    #[inline]
    pub fn release(&self, holder: Holder, index: u32) -> bool {
        self.vacate(holder, index, FREE)
    }

    /// Gives a permit back as if `holder` had died. False if `holder` does not have it.
    pub fn abandon(&self, holder: Holder, index: u32) -> bool {
        self.vacate(holder, index, ABANDONED)
    }

    /// The caller's handle keeps the words mapped, so they may be touched after the release.
    #[inline]
    fn vacate(&self, holder: Holder, index: u32, state: u64) -> bool {
        // Release pairs with the acquire in `take`.
        let swap =
            |word: &AtomicU64| word.compare_exchange(holder.0, state, Release, Relaxed).is_ok();
        let held = self.words.get(index as usize).is_some_and(swap);
        if held {
            self.announce();
        }
        held
    }

    #[inline]
    fn announce(&self) {
        // Pairs with the fence in `acquire_contended`.
        fence(SeqCst);
        if self.control.signal.load(Relaxed) & SLEEPERS != 0 {
            self.wake_one();
        }
    }

    #[cold]
    fn wake_one(&self) {
        let signal = &self.control.signal;
        // Both releases pair with the fence in `acquire_contended`, for a waiter that sets the flag
        // after them.
        signal.fetch_add(CHANGE, Release);
        if self.futex().wake(1) == 0 {
            let _ = signal
                .fetch_update(Release, Relaxed, |word| Some(word.wrapping_add(CHANGE) & !SLEEPERS));
            // Any that fell asleep just now set the flag again.
            self.futex().wake(ALL);
        }
    }
}
