//! The protocol with priority inheritance.
//!
//! | Word | Meaning |
//! |---|---|
//! | 0 | Free. |
//! | a kernel id | Held, and nobody waits. |
//! | anything else | Only the kernel may lock or unlock it. |
//!
//! The kernel queues the waiters by priority and then by age, and an unlock makes the first one the
//! holder. A waiter starves only behind higher real-time priorities.

use super::word::{DIED, Handover, Wait, Word};
use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::clock::{Deadline, MILLISECOND, Nanos, SECOND};
use crate::sys::futex::{Futex, Scope, Wake};
use crate::sys::{Errno, pi_futex};

/// How long to wait before asking the kernel again about a lock that it found hopeless.
const FIRST_RETRY: Nanos = 50 * MILLISECOND;
const LAST_RETRY: Nanos = 8 * SECOND;

/// Sleeps for `span` on behalf of a lock that cannot be had. Fails once the deadline has passed.
pub(super) fn stall(span: Nanos, deadline: Option<Deadline>) -> Result<(), Errno> {
    match Futex::new(&AtomicU32::new(0), Scope::Private).wait_at_most(0, span, deadline) {
        Wake::TimedOut => Err(libc::ETIMEDOUT),
        _ => Ok(()),
    }
}

impl Word {
    /// Takes the lock for thread `id`. Closing a cycle of waiters is `EDEADLK` if `report_cycles`.
    #[inline]
    pub(super) fn lock_inheriting(
        &self,
        id: u32,
        scope: Scope,
        wait: Wait,
        report_cycles: bool,
    ) -> Result<Handover, Errno> {
        // Acquire pairs with the release in `unlock_inheriting`.
        if self.0.compare_exchange(0, id.into(), Acquire, Relaxed).is_ok() {
            return Ok(Handover::Unlocked);
        }
        if self.holder() != 0 || !pi_futex::try_lock(&self.0, scope) {
            let (deadline, mut retry) = (wait?, FIRST_RETRY);
            loop {
                match pi_futex::lock(&self.0, scope, deadline) {
                    Ok(()) => break,
                    Err(libc::ETIMEDOUT) => return Err(libc::ETIMEDOUT),
                    Err(libc::EDEADLK) if report_cycles => return Err(libc::EDEADLK),
                    // A cycle, which a timeout may yet break, or a holder that no longer exists.
                    Err(_) => stall(retry, deadline)?,
                }
                retry = (2 * retry).min(LAST_RETRY);
            }
        }
        // Acquire pairs with the release of the unlock that the kernel made for the last holder.
        let handover = Handover::of(self.0.load(Acquire));
        if handover == Handover::Died {
            self.0.fetch_and(!DIED, Relaxed);
        }
        Ok(handover)
    }

    /// Only for the holder, thread `id`.
    #[inline]
    pub(super) fn unlock_inheriting(&self, id: u32, scope: Scope) {
        // Release pairs with the acquire of whoever takes the lock next.
        if self.0.compare_exchange(id.into(), 0, Release, Relaxed).is_err() {
            pi_futex::unlock(&self.0, scope);
        }
    }
}
