//! The process-private condition variable. `wait` is the waiter's side, and `notify` the other.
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
//! While the mutex is held and fenced, and on every broadcast, sleepers are not woken but moved to the mutex's
//! porch, from where each unlock wakes one. `sleepers` keeps track of which mutex that is.
//!
//! Waiters count themselves in `inside` while they use the object, and `destroy` waits for them.
//! No waiter starves, except behind threads of a higher real-time priority.

mod notify;
mod sleepers;
mod wait;

use self::sleepers::Sleepers;
use super::lineage::Lineage;
use super::mutex::Mutex;
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::Errno;
use crate::sys::clock::Clock;
use crate::sys::futex::{Futex, Scope};

const ASLEEP: u64 = 1 << 32;
const WAITER: u64 = 1 << 33;

/// In `inside`: `destroy` sleeps until the count below this bit is 0.
const DESTROYING: u32 = 1 << 31;

/// In `broadcasts`: the clock of timed waits. The count is above it.
const MONOTONIC: u32 = 2;
const BROADCAST: u32 = 4;

fn served(state: u64) -> u32 {
    state as u32
}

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
    /// The [`Mutex`] that `unlock` is about to release through `unlock_to_wait`, if any.
    fn with_porch(&self) -> Option<&Mutex> {
        None
    }
}

impl WaitMutex for Mutex {
    fn unlock(&self) -> Result<(), Errno> {
        self.unlock_to_wait();
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.lock();
        Ok(())
    }

    fn with_porch(&self) -> Option<&Mutex> {
        Some(self)
    }
}

/// All-zero bytes are a condvar on the real-time clock.
///
/// The words at offsets 28 and 36 stay even: that is where glibc's versions mark a process-shared
/// condvar. It has 40 bytes, since some of glibc's initializers set no more.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    state: AtomicU64,
    sleepers: Sleepers,
    inside: AtomicU32,
    broadcasts: AtomicU32,
}

impl Condvar {
    const_fn! {
        pub fn new(clock: Clock) -> Self {
            Self {
                state: AtomicU64::new(0),
                sleepers: Sleepers::new(),
                broadcasts: AtomicU32::new(if matches!(clock, Clock::Monotonic) { MONOTONIC } else { 0 }),
                inside: AtomicU32::new(0),
            }
        }
    }

    /// A condvar one signal before its counters wrap.
    #[cfg(loom)]
    pub fn worn() -> Self {
        let broadcasts = AtomicU32::new(BROADCAST.wrapping_neg());
        Self { state: AtomicU64::new(u32::MAX.into()), broadcasts, ..Self::default() }
    }

    pub fn clock(&self) -> Clock {
        if self.broadcasts.load(Relaxed) & MONOTONIC == 0 {
            Clock::Realtime
        } else {
            Clock::Monotonic
        }
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private)
    }

    fn lineage(&self) -> &Lineage {
        &self.sleepers.lineage
    }

    /// Returns once every released waiter has let go of the object. The mutex may be held.
    pub fn destroy(&self) {
        // The acquires pair with the release in `leave`.
        if self.inside.load(Acquire) == 0 || !self.lineage().is_current() {
            return;
        }
        self.sleepers.clear_porch();
        let mut inside = self.inside.fetch_or(DESTROYING, Acquire) | DESTROYING;
        while inside != DESTROYING {
            Futex::new(&self.inside, Scope::Private).wait(inside, None);
            inside = self.inside.load(Acquire);
        }
        self.inside.store(0, Relaxed);
    }
}
