//! The queue lock's waiters: a list of nodes that live on their threads' stacks.
//!
//! | `signal` | Meaning |
//! |---|---|
//! | `AWAKE` | The waiter is running, and will look before it sleeps. |
//! | `ASLEEP` | The waiter may be asleep, so whoever changes this wakes it. |
//! | `GRANTED` | The waiter holds the lock. Its node may vanish at once. |

use core::ptr;

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::spin;
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope, Wake};

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;
const GRANTED: u32 = 2;

/// A pointer to a queued node, or null. It is only used under the guard.
#[derive(Debug, Default)]
#[repr(transparent)]
struct Link(AtomicU64);

impl Link {
    fn get(&self) -> *const Waiter {
        ptr::with_exposed_provenance(self.0.load(Relaxed) as usize)
    }

    fn set(&self, waiter: *const Waiter) {
        self.0.store(waiter.expose_provenance() as u64, Relaxed);
    }
}

/// One waiting thread. It has a cache line to itself, to spin on.
#[derive(Default)]
#[repr(align(64))]
pub struct Waiter {
    signal: AtomicU32,
    previous: Link,
    next: Link,
}

impl Waiter {
    /// Waits for [`grant`](Self::grant). False if the deadline passed first.
    pub fn park(&self, mut spins: bool, deadline: Option<Deadline>) -> bool {
        let futex = Futex::new(&self.signal, Scope::Private);
        // Each acquire pairs with the release in `grant`.
        loop {
            if spins && spin::for_event(|| self.signal.load(Acquire) == GRANTED)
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

/// The list. Every method needs the guard.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Queue {
    head: Link,
    tail: Link,
}

impl Queue {
    const_fn! {
        pub fn new() -> Self {
            Self { head: Link(AtomicU64::new(0)), tail: Link(AtomicU64::new(0)) }
        }
    }

    pub fn clear(&self) {
        self.head.set(ptr::null());
        self.tail.set(ptr::null());
    }

    pub fn first(&self) -> Option<&Waiter> {
        // SAFETY: a node outlives its time in the queue.
        unsafe { self.head.get().as_ref() }
    }

    /// # Safety
    /// `waiter` must stay in place until it has removed itself or been granted the lock.
    pub unsafe fn push(&self, waiter: &Waiter) {
        let last = self.tail.get();
        waiter.previous.set(last);
        // SAFETY: a node outlives its time in the queue.
        unsafe { last.as_ref() }.map_or(&self.head, |last| &last.next).set(waiter);
        self.tail.set(waiter);
    }

    /// False if `waiter` has been taken off already, which happens only at the head.
    pub fn remove(&self, waiter: &Waiter) -> bool {
        let (previous, next) = (waiter.previous.get(), waiter.next.get());
        if previous.is_null() && !ptr::eq(self.head.get(), waiter) {
            return false;
        }
        // SAFETY: the neighbours of a queued node are queued.
        unsafe {
            previous.as_ref().map_or(&self.head, |previous| &previous.next).set(next);
            next.as_ref().map_or(&self.tail, |next| &next.previous).set(previous);
        }
        true
    }
}
