//! A first-come queue of waiters that live on their own stacks.
//!
//! | Bit of a waiter's `state` | Set by | Meaning |
//! |---|---|---|
//! | `ASLEEP` | the waiter | It may be in the kernel, so a grant must wake it. |
//! | `LEAVING` | the waiter | It gave up, and will unlink itself. Wakers pass it by. |
//! | `CLAIMED` | a waker, locked | It is unlinked, cannot give up, and never touches the queue again. |
//! | `GRANTED` | that waker, unlocked | It may return. |
//!
//! `LEAVING` and `CLAIMED` exclude each other, so a wake-up is never spent on a waiter that fails.
//! The grant follows the unlock, so the woken thread may free the queue at once. A forked child
//! finds the queue empty. Priorities are ignored, and nobody who has joined the queue starves.

#[cfg(not(loom))]
use core::cell::Cell;
use core::ptr;

#[cfg(loom)]
use loom::cell::Cell;

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::fork_lock::ForkLock;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Deadline, MICROSECOND};
use crate::sys::futex::{Futex, Scope, Wake};

const ASLEEP: u32 = 1;
const LEAVING: u32 = 2;
const CLAIMED: u32 = 4;
const GRANTED: u32 = 8;

type Link = Cell<*const Waiter>;

struct Waiter {
    state: AtomicU32,
    previous: Link,
    next: Link,
}

impl Waiter {
    /// Sets `bit` unless `rival` is set.
    fn decide(&self, bit: u32, rival: u32) -> bool {
        let decided = |state| (state & rival == 0).then_some(state | bit);
        self.state.fetch_update(Relaxed, Relaxed, decided).is_ok()
    }

    fn is_granted(&self) -> bool {
        // Acquire pairs with the release in `Claimed::grant`.
        self.state.load(Acquire) & GRANTED != 0
    }

    /// True once granted; false at the deadline.
    fn sleep(&self, deadline: Option<Deadline>, cancel: Cancel) -> bool {
        loop {
            // Acquire pairs with the release in `Claimed::grant`.
            let state = self.state.fetch_or(ASLEEP, Acquire) | ASLEEP;
            if state & GRANTED != 0 {
                return true;
            }
            let futex = Futex::new(&self.state, Scope::Private);
            if futex.wait_or_cancel(state, deadline, cancel) == Wake::TimedOut {
                return false;
            }
        }
    }
}

/// All-zero bytes are an empty queue.
#[repr(C)]
pub struct WaitQueue {
    lock: ForkLock,
    first: Link,
    last: Link,
}

// SAFETY: the links are used only under the lock, and a waiter outlives its time in the queue.
unsafe impl Send for WaitQueue {}
// SAFETY: as above.
unsafe impl Sync for WaitQueue {}

impl Default for WaitQueue {
    fn default() -> Self {
        Self::new()
    }
}

impl WaitQueue {
    const_fn! {
        pub fn new() -> Self {
            let (first, last) = (Cell::new(ptr::null()), Cell::new(ptr::null()));
            Self { lock: ForkLock::new(), first, last }
        }
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_> {
        self.lock.lock_resetting(|| {
            self.first.set(ptr::null());
            self.last.set(ptr::null());
        });
        Locked(self)
    }

    /// Makes a waiter leave. False if it was claimed first, in which case it has now been granted.
    fn withdraw(&self, waiter: &Waiter) -> bool {
        if !waiter.decide(LEAVING, CLAIMED) {
            waiter.sleep(None, Cancel::Never);
            return false;
        }
        let locked = self.lock();
        locked.unlink(waiter);
        locked.unlock();
        true
    }

    /// Fails with `EBUSY` if a thread waits. Otherwise returns once no waiter will touch the queue.
    pub fn retire(&self) -> Result<(), Errno> {
        loop {
            let locked = self.lock();
            let (waiting, empty) = (locked.waiting(), locked.is_empty());
            locked.unlock();
            match (waiting, empty) {
                (1.., _) => return Err(libc::EBUSY),
                (0, true) => return Ok(()),
                _ => Futex::new(&AtomicU32::new(0), Scope::Private).patrol(
                    0,
                    100 * MICROSECOND,
                    None,
                ),
            };
        }
    }
}

/// The locked queue. It has no destructor, because cancellation unwinds past it.
#[must_use]
pub struct Locked<'a>(&'a WaitQueue);

impl Locked<'_> {
    #[inline]
    pub fn unlock(self) {
        self.0.lock.unlock();
    }

    fn is_empty(&self) -> bool {
        self.0.first.get().is_null()
    }

    fn follow(&self, link: &Link) -> Option<&Waiter> {
        // SAFETY: a linked waiter stays in `wait` until it is unlinked, which takes the lock.
        unsafe { link.get().as_ref() }
    }

    fn waiters(&self) -> impl Iterator<Item = &Waiter> {
        core::iter::successors(self.follow(&self.0.first), |waiter| self.follow(&waiter.next))
    }

    /// How many threads wait and have not given up.
    pub fn waiting(&self) -> usize {
        self.waiters().filter(|waiter| waiter.state.load(Relaxed) & LEAVING == 0).count()
    }

    fn unlink(&self, waiter: &Waiter) {
        let (previous, next) = (self.follow(&waiter.previous), self.follow(&waiter.next));
        previous.map_or(&self.0.first, |previous| &previous.next).set(waiter.next.get());
        next.map_or(&self.0.last, |next| &next.previous).set(waiter.previous.get());
    }

    /// Takes up to `count` waiters from the front, and unlocks after `update` has seen how many.
    #[inline]
    pub fn claim(self, count: usize, update: impl FnOnce(usize)) -> Claimed {
        let first: Link = Cell::new(ptr::null());
        let (mut end, mut claimed) = (&first, 0);
        // The iterator reads a waiter's successor before it yields the waiter.
        for waiter in self.waiters().filter(|waiter| waiter.decide(CLAIMED, LEAVING)).take(count) {
            self.unlink(waiter);
            waiter.next.set(ptr::null());
            end.set(waiter);
            (end, claimed) = (&waiter.next, claimed + 1);
        }
        update(claimed);
        self.unlock();
        Claimed(first.get())
    }

    /// Joins the queue, unlocks it, runs `joined`, and waits. False if the deadline came first.
    ///
    /// If the thread is cancelled, `cancelled` runs, and is told whether a grant had come.
    pub fn wait(
        self,
        joined: impl FnOnce(),
        deadline: Option<Deadline>,
        cancel: Cancel,
        cancelled: impl Fn(bool) + Copy,
    ) -> bool {
        let (queue, is_first) = (self.0, self.is_empty());
        let waiter = Waiter {
            state: AtomicU32::new(0),
            previous: Cell::new(queue.last.get()),
            next: Cell::new(ptr::null()),
        };
        self.follow(&queue.last).map_or(&queue.first, |last| &last.next).set(&waiter);
        queue.last.set(&waiter);
        self.unlock();
        joined();

        // Only the first in line is likely to be served within a spin.
        if is_first && spin::for_event(|| waiter.is_granted()) {
            return true;
        }
        let cleanup = || cancelled(!queue.withdraw(&waiter));
        cancel.guard(&cleanup, || waiter.sleep(deadline, cancel)) || !queue.withdraw(&waiter)
    }
}

/// Waiters that have left the queue, and wait until [`grant`](Self::grant).
#[must_use]
pub struct Claimed(*const Waiter);

impl Claimed {
    pub fn is_empty(&self) -> bool {
        self.0.is_null()
    }

    #[inline]
    pub fn grant(mut self) {
        while !self.is_empty() {
            // SAFETY: a claimed waiter stays in `wait` until the swap, the last access to it.
            unsafe {
                let state = &raw const (*self.0).state;
                self.0 = (*self.0).next.get();
                // Release pairs with the acquires in `Waiter`.
                if (*state).swap(CLAIMED | GRANTED, Release) & ASLEEP != 0 {
                    Futex::new(state, Scope::Private).wake(1);
                }
            }
        }
    }
}
