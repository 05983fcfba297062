//! The process-private condition variable. This file signals it, and `wait` is the waiter's side.
//!
//! | Bits of `state` | Meaning |
//! |---|---|
//! | 0–31, `served` | Tickets served so far. This half is the futex, and may wrap. |
//! | 32, `ASLEEP` | A waiter has stopped spinning. Cleared when no ticket is left. |
//! | 33–63, `waiting` | Tickets not yet served. Never too low; too high costs a wake-up. |
//!
//! A waiter draws the next ticket before it unlocks the mutex, and a signal serves the oldest.
//!
//! - Without `ASLEEP`, every waiter spins, and leaves when its own ticket is served. No system call
//!   is made.
//! - With `ASLEEP`, tickets are only a count. A signal wakes the sleeper that the kernel picks, by
//!   priority and then by age, and releases every waiter that is not asleep yet. So a waiter that
//!   times out has taken no signal that another one needed.
//!
//! No waiter depends on another. A broadcast wakes all of them at once, and a spinner does not go to
//! sleep while a waiter that was served before it has failed to leave, but takes that signal too.
//!
//! Waiters count themselves in `inside` while they use the object, and `destroy` waits for them.
//! No waiter starves, except behind threads of a higher real-time priority.

mod marks;
mod wait;

use self::marks::Marks;
use super::fork_generation::ForkGeneration;
use super::mutex::Mutex;
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::Errno;
use crate::sys::clock::Clock;
use crate::sys::futex::{ALL, Futex, Scope};

const ASLEEP: u64 = 1 << 32;
const WAITER: u64 = 1 << 33;

/// In `inside`: `destroy` sleeps until the count below this bit is 0.
const DESTROYING: u32 = 1 << 31;

fn served(state: u64) -> u32 {
    state as u32
}

#[inline]
fn waiting(state: u64) -> u32 {
    (state / WAITER) as u32
}

/// The state after serving up to `count` tickets.
fn serve(state: u64, count: u32) -> u64 {
    let count = count.min(waiting(state));
    let left = u64::from(waiting(state) - count);
    let asleep = if left == 0 { 0 } else { state & ASLEEP };
    (left * WAITER) | asleep | u64::from(served(state).wrapping_add(count))
}

/// A mutex that a condvar can wait with.
pub trait WaitMutex {
    fn unlock(&self) -> Result<(), Errno>;
    fn relock(&self) -> Result<(), Errno>;
    /// [`Mutex::progress`], if it keeps such a count.
    fn progress(&self) -> u32 {
        0
    }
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

    fn progress(&self) -> u32 {
        self.progress()
    }
}

/// All-zero bytes are a condvar on the real-time clock.
///
/// It has 40 bytes, since some of glibc's initializers set no more.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    state: AtomicU64,
    inside: AtomicU32,
    generation: ForkGeneration,
    unused: [u32; 3],
    marks: Marks,
}

#[cfg(not(loom))]
const _: () = assert!(core::mem::offset_of!(Condvar, marks) == 28);

impl Condvar {
    const_fn! {
        #[inline]
        pub fn new(clock: Clock) -> Self {
            Self {
                state: AtomicU64::new(0),
                inside: AtomicU32::new(0),
                generation: ForkGeneration::new(),
                unused: [0; 3],
                marks: Marks::new(clock),
            }
        }
    }

    /// A condvar one signal before its counter wraps.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { state: AtomicU64::new(u32::MAX.into()), ..Self::default() }
    }

    pub fn clock(&self) -> Clock {
        self.marks.clock()
    }

    /// Releases at least one waiter. False if there was none.
    #[inline]
    pub fn signal(&self) -> bool {
        // The mutex orders a waiter's ticket before any signal that must reach it.
        waiting(self.state.load(Relaxed)) > 0 && self.release(1) > 0
    }

    /// Releases every waiter, and returns about how many there were.
    #[inline]
    pub fn broadcast(&self) -> u32 {
        if waiting(self.state.load(Relaxed)) > 0 { self.release(ALL) } else { 0 }
    }

    #[inline(never)]
    fn release(&self, count: u32) -> u32 {
        if !self.generation.is_current() {
            return 0;
        }
        let futex = self.futex();
        let next = |state| (waiting(state) > 0).then(|| serve(state, count));
        let (Ok(state) | Err(state)) = self.state.fetch_update(Relaxed, Relaxed, next);
        if state & ASLEEP != 0 {
            futex.wake(count);
        }
        waiting(state).min(count)
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private)
    }

    /// Returns once every released waiter has let go of the object. The mutex may be held.
    #[inline]
    pub fn destroy(&self) {
        // Acquire pairs with the release in `leave`.
        if self.inside.load(Acquire) != 0 {
            self.wait_until_empty();
        }
    }

    /// Whether a thread of this process has waited on it.
    #[inline]
    pub fn has_been_awaited(&self) -> bool {
        self.generation.is_current()
    }

    #[cold]
    fn wait_until_empty(&self) {
        if !self.generation.is_current() || self.marks.are_cleared() {
            return;
        }
        // The acquires pair with the release in `leave`.
        let mut inside = self.inside.fetch_or(DESTROYING, Acquire) | DESTROYING;
        while inside != DESTROYING {
            Futex::new(&self.inside, Scope::Private).wait(inside, None);
            inside = self.inside.load(Acquire);
        }
        self.inside.store(0, Relaxed);
    }
}
