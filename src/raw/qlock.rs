//! The queue lock: a flag and a [`WaitQueue`], with strict first-come hand-off.
//!
//! | `flag` | Meaning |
//! |---|---|
//! | `FREE` | Nobody holds it, and nobody waits. |
//! | `HELD` | Held, and nobody waits. |
//! | `QUEUED` | Held, and the queue may have waiters. It comes and goes only under the queue's lock. |
//!
//! The flag stays set through a hand-off, so nobody can cut in. An unlock lets go of the queue before its
//! releasing write, which goes to the flag or to a waiter.
//!
//! Nobody starves once in line, and priority plays no part. The lock is process-private.

use super::wait_queue::WaitQueue;
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;

const FREE: u32 = 0;
const HELD: u32 = 1;
const QUEUED: u32 = 2;

/// All-zero bytes are a free lock.
#[derive(Default)]
#[repr(C)]
pub struct QueueLock {
    flag: AtomicU32,
    queue: WaitQueue,
}

impl core::fmt::Debug for QueueLock {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        out.debug_struct("QueueLock").field("is_locked", &self.is_locked()).finish()
    }
}

impl QueueLock {
    const_fn! {
        pub fn new() -> Self {
            Self { flag: AtomicU32::new(FREE), queue: WaitQueue::new() }
        }
    }

    pub fn is_locked(&self) -> bool {
        self.flag.load(Relaxed) != FREE
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        // Acquire pairs with the release in `free`.
        self.flag.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    /// Takes the lock. Fails only with `ETIMEDOUT`.
    #[inline]
    pub fn lock(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.try_lock() || self.lock_contended(deadline) { Ok(()) } else { Err(libc::ETIMEDOUT) }
    }

    #[cold]
    fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        if deadline.is_some_and(Deadline::has_passed) {
            return false;
        }
        let queue = self.queue.lock();
        let join = |flag| Some(if flag == FREE { HELD } else { QUEUED });
        // Acquire as in `try_lock`.
        if self.flag.fetch_update(Acquire, Relaxed, join) == Ok(FREE) {
            queue.unlock();
            return true;
        }
        queue.wait(|| (), deadline, Cancel::Never, |_| ())
    }

    /// Passes the lock to the oldest waiter, or frees it. Fails with `EPERM` if it is free.
    #[inline]
    pub fn unlock(&self) -> Result<(), Errno> {
        self.free().or_else(|flag| self.unlock_contended(flag))
    }

    #[inline]
    fn free(&self) -> Result<(), u32> {
        // Release pairs with the acquires above.
        self.flag.compare_exchange(HELD, FREE, Release, Relaxed).map(drop)
    }

    #[cold]
    fn unlock_contended(&self, mut flag: u32) -> Result<(), Errno> {
        while flag != FREE {
            let next = self.queue.lock().claim(1, |taken| {
                if taken == 0 {
                    self.flag.swap(HELD, Relaxed);
                }
            });
            if !next.is_empty() {
                next.grant();
                return Ok(());
            }
            match self.free() {
                Ok(()) => return Ok(()),
                Err(found) => flag = found,
            }
        }
        Err(libc::EPERM)
    }
}
