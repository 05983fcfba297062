//! The queue lock's queued waiter: a node on its thread's stack, and the hand-off to it.
//!
//! | `signal` | Meaning |
//! |---|---|
//! | `AWAKE` | The waiter is running, and will look before it sleeps. |
//! | `ASLEEP` | The waiter may be asleep, so whoever changes this wakes it. |
//! | `GRANTED` | The waiter holds the lock. Its node may vanish at once. |

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::spin;
use crate::raw::wait_list::{Links, Node};
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope, Wake};

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;
const GRANTED: u32 = 2;

/// One waiting thread. It has a cache line to itself, to spin on.
#[derive(Default)]
#[repr(align(64))]
pub struct Waiter {
    signal: AtomicU32,
    links: Links<Self>,
}

impl Node for Waiter {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Waiter {
    /// Waits for [`grant`](Self::grant). False if the deadline passed first.
    pub fn park(&self, mut spins: bool, deadline: Option<Deadline>) -> bool {
        let futex = Futex::new(&self.signal, Scope::Private);
        // Each acquire pairs with the release in `grant`.
        loop {
            if spins && spin::for_event(deadline, || self.signal.load(Acquire) == GRANTED)
                || self.signal.compare_exchange(AWAKE, ASLEEP, Acquire, Acquire) == Err(GRANTED)
            {
                return true;
            }
            let wake = futex.wait(ASLEEP, deadline);
            match self.signal.load(Acquire) {
                GRANTED => return true,
                _ if wake == Wake::TimedOut => return false,
                signal => spins = signal == AWAKE,
            }
        }
    }

    /// Tells the waiter to start spinning. The caller wakes the futex that this returns.
    pub fn rouse(&self) -> Option<Futex> {
        let asleep = self.signal.compare_exchange(ASLEEP, AWAKE, Relaxed, Relaxed).is_ok();
        asleep.then(|| Futex::new(&self.signal, Scope::Private))
    }

    /// Makes the waiter the holder.
    ///
    /// # Safety
    /// The caller has taken `waiter` off the queue, and has not granted it yet.
    pub unsafe fn grant(waiter: *const Self) {
        // SAFETY: a waiter that is off the queue stays until the swap below.
        let signal = unsafe { &(*waiter).signal };
        let futex = Futex::new(signal, Scope::Private);
        // Release pairs with the acquires in `park`.
        if signal.swap(GRANTED, Release) == ASLEEP {
            futex.wake(1);
        }
    }
}
