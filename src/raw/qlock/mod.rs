//! The queue lock: a flag, a guard and a queue of waiters, with strict first-come hand-off.
//!
//! | Bits of `flag` | Meaning |
//! |---|---|
//! | All zero | Free. Then nobody waits. |
//! | `HELD` | Held. It stays set through a hand-off, so nobody can cut in. |
//! | `SEATED` | A thread that found nobody waiting is next, and watches the flag itself. |
//! | `DOZING` | The seated thread may be asleep on the low half. |
//! | `TURN` | Flips to hand the lock to the seated thread. |
//! | `QUEUED` | The queue has waiters. It changes only under the guard. |
//! | 32–63 | The process generation of the waiters. In a forked child they count as absent. |
//!
//! The seat lets two threads alternate on one cache line, as on a ticket lock. It can be taken only
//! while the queue is empty, so its thread is always the oldest. All others queue under the guard
//! and wait on their own nodes; only the first of them spins.
//!
//! An unlock drops the guard before its releasing write, which goes to the flag or to a node.
//!
//! Nobody starves once in line, and priority plays no part. The lock is process-private.

mod waiter;

use self::waiter::Waiter;
use super::fork_lock::ForkLock;
use super::spin;
use super::wait_list::WaitList;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::{self, Deadline, MICROSECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope::Private, Wake};
use crate::sys::{Errno, process};

const FREE: u64 = 0;
const HELD: u64 = 1;
const SEATED: u64 = 1 << 1;
const DOZING: u64 = 1 << 2;
const TURN: u64 = 1 << 3;
const QUEUED: u64 = 1 << 4;
const GENERATION_SHIFT: u32 = 32;

/// While hand-offs come faster than this, the next waiter but one is woken early.
const BRISK: Nanos = 50 * MICROSECOND;

/// A held lock's flag without any ancestor's waiters, stamped with this generation.
fn current(flag: u64) -> u64 {
    let generation = u64::from(process::generation());
    if flag >> GENERATION_SHIFT == generation {
        flag
    } else {
        generation << GENERATION_SHIFT | HELD
    }
}

/// All-zero bytes are a free lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct QueueLock {
    flag: AtomicU64,
    guard: ForkLock,
    /// Under the guard.
    queue: WaitList<Waiter>,
    /// When the queue last handed over. Under the guard.
    last_hand_off: AtomicU64,
}

// SAFETY: the queue is used only under the guard, and a waiter outlives its time in it.
unsafe impl Send for QueueLock {}
// SAFETY: as above.
unsafe impl Sync for QueueLock {}

impl QueueLock {
    const_fn! {
        pub fn new() -> Self {
            Self {
                flag: AtomicU64::new(FREE),
                guard: ForkLock::new(),
                queue: WaitList::new(),
                last_hand_off: AtomicU64::new(0),
            }
        }
    }

    pub fn is_locked(&self) -> bool {
        self.flag.load(Relaxed) != FREE
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        self.take().is_ok()
    }

    /// Takes the lock. Fails only with `ETIMEDOUT`.
    #[inline]
    pub fn lock(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.take().map(drop).or_else(|flag| self.lock_contended(flag, deadline))
    }

    #[inline]
    fn take(&self) -> Result<u64, u64> {
        // Acquire pairs with the releases in `unlock` and `unlock_contended`.
        self.flag.compare_exchange(FREE, HELD, Acquire, Relaxed)
    }

    #[cold]
    fn lock_contended(&self, mut flag: u64, deadline: Option<Deadline>) -> Result<(), Errno> {
        if deadline.is_some_and(Deadline::has_passed) {
            return Err(libc::ETIMEDOUT);
        }
        let acquired = loop {
            let new = match flag {
                FREE => HELD,
                _ if current(flag) & (SEATED | QUEUED) != 0 => break self.wait_in_queue(deadline),
                _ => current(flag) | SEATED,
            };
            // Acquire as in `take`.
            match self.flag.compare_exchange(flag, new, Acquire, Relaxed) {
                Ok(old) => break old == FREE || self.wait_in_seat(new & TURN, deadline),
                Err(found) => flag = found,
            }
        };
        if acquired { Ok(()) } else { Err(libc::ETIMEDOUT) }
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.flag, Private)
    }

    /// `TURN` cannot flip twice unseen: after the first flip, this thread is the holder.
    fn wait_in_seat(&self, turn: u64, deadline: Option<Deadline>) -> bool {
        // Each acquire pairs with the release in `unlock_contended`.
        if spin::for_event(deadline, || self.flag.load(Acquire) & TURN != turn) {
            return true;
        }
        let while_seated = |change: fn(u64) -> u64| {
            self.flag
                .fetch_update(Acquire, Acquire, |flag| (flag & TURN == turn).then(|| change(flag)))
        };
        while let Ok(flag) = while_seated(|flag| flag | DOZING) {
            if self.futex().wait((flag | DOZING) as u32, deadline) == Wake::TimedOut {
                return while_seated(|flag| flag & !(SEATED | DOZING)).is_err();
            }
        }
        true
    }

    fn guarded<R>(&self, body: impl FnOnce() -> R) -> R {
        self.guard.lock_resetting(|| self.queue.clear());
        let result = body();
        self.guard.unlock();
        result
    }

    fn wait_in_queue(&self, deadline: Option<Deadline>) -> bool {
        let waiter = Waiter::default();
        let joined = self.guarded(|| {
            let join = |flag| Some(if flag == FREE { HELD } else { current(flag) | QUEUED });
            // Acquire as in `take`.
            (self.flag.fetch_update(Acquire, Relaxed, join) != Ok(FREE)).then(|| {
                let is_first = self.queue.is_empty();
                // SAFETY: this frame lasts until the node is removed or granted.
                unsafe { self.queue.push(&waiter) };
                is_first
            })
        });
        let Some(is_first) = joined else { return true };
        // A waiter that is too late to leave is about to be granted the lock.
        waiter.park(is_first, deadline)
            || !self.guarded(|| self.dequeue(&waiter)) && waiter.park(false, None)
    }

    /// Needs the guard. False if `waiter` was not in the queue.
    fn dequeue(&self, waiter: &Waiter) -> bool {
        let removed = self.queue.remove(waiter);
        if removed && self.queue.is_empty() {
            self.flag.fetch_and(!QUEUED, Relaxed);
        }
        removed
    }

    /// Passes the lock to the oldest waiter, or frees it. Fails with `EPERM` if it is free.
    #[inline]
    pub fn unlock(&self) -> Result<(), Errno> {
        // Release pairs with the acquire in `take`.
        let freed = self.flag.compare_exchange(HELD, FREE, Release, Relaxed);
        freed.map(drop).or_else(|flag| self.unlock_contended(flag))
    }

    #[cold]
    fn unlock_contended(&self, mut flag: u64) -> Result<(), Errno> {
        let futex = self.futex();
        while flag != FREE {
            let live = current(flag);
            if live & (SEATED | QUEUED) == QUEUED {
                if self.hand_to_queue() {
                    return Ok(());
                }
                flag = self.flag.load(Relaxed);
                continue;
            }
            let new = if live & SEATED != 0 { (live ^ TURN) & !(SEATED | DOZING) } else { FREE };
            // Release pairs with the acquires in `take` and `wait_in_seat`.
            if let Err(found) = self.flag.compare_exchange(flag, new, Release, Relaxed) {
                flag = found;
                continue;
            }
            if live & DOZING != 0 {
                // The seat's next thread may be asleep already, and ahead in the kernel's order.
                futex.wake(ALL);
            }
            return Ok(());
        }
        Err(libc::EPERM)
    }

    /// False if the queue's waiters timed out, and so the flag needs another look.
    fn hand_to_queue(&self) -> bool {
        let chosen = self.guarded(|| {
            // The queue may have emptied and filled again, behind a newly seated thread.
            let first = self.queue.first().filter(|_| self.flag.load(Relaxed) & SEATED == 0)?;
            self.dequeue(first);
            let (now, before) = (clock::now(), self.last_hand_off.load(Relaxed));
            self.last_hand_off.store(now, Relaxed);
            let next = self.queue.first().filter(|_| now.wrapping_sub(before) < BRISK);
            Some((core::ptr::from_ref(first), next.and_then(Waiter::rouse)))
        });
        let Some((first, roused)) = chosen else { return false };
        // SAFETY: it was taken off the queue just above.
        unsafe { Waiter::grant(first) };
        if let Some(futex) = roused {
            futex.wake(1);
        }
        true
    }
}
