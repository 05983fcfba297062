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

use super::fork_lock::ForkLock;
use super::spin;
use super::wait_list::{Links, Node, WaitList};
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Deadline, MICROSECOND, Nanos, SECOND};
use crate::sys::futex::{Futex, Scope, Wake};

const ASLEEP: u32 = 1;
const LEAVING: u32 = 1 << 1;
const CLAIMED: u32 = 1 << 2;
const GRANTED: u32 = 1 << 3;

/// How long `retire` sleeps between looks. It doubles, as the awaited thread may be stopped.
const FIRST_NAP: Nanos = 100 * MICROSECOND;
const LAST_NAP: Nanos = SECOND / 4;

#[derive(Default)]
struct Waiter {
    state: AtomicU32,
    links: Links<Self>,
}

impl Node for Waiter {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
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
#[derive(Default)]
#[repr(C)]
pub struct WaitQueue {
    lock: ForkLock,
    list: WaitList<Waiter>,
}

// SAFETY: the list is used only under the lock, and a waiter outlives its time in the queue.
unsafe impl Send for WaitQueue {}
// SAFETY: as above.
unsafe impl Sync for WaitQueue {}

impl WaitQueue {
    const_fn! {
        pub fn new() -> Self {
            Self { lock: ForkLock::new(), list: WaitList::new() }
        }
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_> {
        self.lock.lock_resetting(|| self.list.clear());
        Locked(self)
    }

    /// Makes a waiter leave. False if it was claimed first, in which case it has now been granted.
    fn withdraw(&self, waiter: &Waiter) -> bool {
        if !waiter.decide(LEAVING, CLAIMED) {
            waiter.sleep(None, Cancel::Never);
            return false;
        }
        let locked = self.lock();
        self.list.remove(waiter);
        locked.unlock();
        true
    }

    /// Fails with `EBUSY` if a thread waits. Otherwise returns once no waiter will touch the queue.
    pub fn retire(&self) -> Result<(), Errno> {
        let mut nap = FIRST_NAP;
        loop {
            let locked = self.lock();
            let (waiting, empty) = (locked.waiting(), self.list.is_empty());
            locked.unlock();
            match (waiting, empty) {
                (1.., _) => return Err(libc::EBUSY),
                (0, true) => return Ok(()),
                // Those that have given up are about to unlink themselves, and wake nobody.
                _ => Futex::new(&AtomicU32::new(0), Scope::Private).wait_at_most(0, nap, None),
            };
            nap = (2 * nap).min(LAST_NAP);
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

    /// How many threads wait and have not given up.
    pub fn waiting(&self) -> usize {
        self.0.list.iter().filter(|waiter| waiter.state.load(Relaxed) & LEAVING == 0).count()
    }

    /// Takes up to `count` waiters from the front, and unlocks after `update` has seen how many.
    #[inline]
    pub fn claim(self, count: usize, update: impl FnOnce(usize)) -> Claimed {
        let (list, claimed, mut taken) = (&self.0.list, WaitList::new(), 0);
        for waiter in list.iter().filter(|waiter| waiter.decide(CLAIMED, LEAVING)).take(count) {
            list.remove(waiter);
            // SAFETY: a claimed waiter stays in `wait`, and leaves its links alone, until granted.
            unsafe { claimed.push(waiter) };
            taken += 1;
        }
        update(taken);
        self.unlock();
        Claimed(claimed)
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
        let (queue, waiter) = (self.0, Waiter::default());
        let is_first = queue.list.is_empty();
        // SAFETY: this frame lasts until the waiter has withdrawn or been granted, even if the
        // thread is cancelled.
        unsafe { queue.list.push(&waiter) };
        self.unlock();
        joined();

        // Only the first in line is likely to be served within a spin.
        if is_first && spin::for_event(deadline, || waiter.is_granted()) {
            return true;
        }
        let cleanup = || cancelled(!queue.withdraw(&waiter));
        cancel.guard(&cleanup, || waiter.sleep(deadline, cancel)) || !queue.withdraw(&waiter)
    }
}

/// Waiters that have left the queue, and wait until [`grant`](Self::grant).
#[must_use]
pub struct Claimed(WaitList<Waiter>);

impl Claimed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn grant(self) {
        while let Some(waiter) = self.0.first() {
            self.0.remove(waiter);
            let futex = Futex::new(&waiter.state, Scope::Private);
            // The last access to the waiter. Release pairs with the acquires in `Waiter`.
            if waiter.state.swap(CLAIMED | GRANTED, Release) & ASLEEP != 0 {
                futex.wake(1);
            }
        }
    }
}
