//! The queue lock, for `lock_api`.

use std::time::{Duration, Instant};

use super::{must, time_until};
use crate::raw::qlock as raw;
use crate::sys::clock::Deadline;

/// A mutex that is strictly first come, first served, in the place of parking_lot's `FairMutex`.
///
/// Each unlock hands the lock to the longest waiter, which costs a thread switch when that one
/// sleeps. It has the methods of [`lock_api::Mutex`], and is not poisoned by a panic.
///
/// ```
/// use parkline::QueueLock;
///
/// static NEXT_TICKET: QueueLock<u32> = QueueLock::new(0);
///
/// std::thread::scope(|scope| {
///     for _ in 0..3 {
///         scope.spawn(|| *NEXT_TICKET.lock() += 1);
///     }
/// });
/// assert_eq!(*NEXT_TICKET.lock(), 3);
/// ```
pub type QueueLock<T> = lock_api::Mutex<RawQueueLock, T>;

/// Access to a [`QueueLock`]'s data. Dropping it passes the lock on.
pub type QueueLockGuard<'a, T> = lock_api::MutexGuard<'a, RawQueueLock, T>;

/// Access to a part of a [`QueueLock`]'s data, from [`lock_api::MutexGuard::map`].
pub type MappedQueueLockGuard<'a, T> = lock_api::MappedMutexGuard<'a, RawQueueLock, T>;

/// A [`QueueLock`] without data, for code that is generic over [`lock_api::RawMutex`].
#[derive(Debug)]
pub struct RawQueueLock(raw::QueueLock);

// SAFETY: the raw lock has one holder at a time.
unsafe impl lock_api::RawMutex for RawQueueLock {
    const INIT: Self = Self(raw::QueueLock::new());
    type GuardMarker = lock_api::GuardNoSend;

    #[inline]
    fn lock(&self) {
        must(self.0.lock(None));
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        must(self.0.unlock());
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

// SAFETY: every unlock is fair.
unsafe impl lock_api::RawMutexFair for RawQueueLock {
    #[inline]
    unsafe fn unlock_fair(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { lock_api::RawMutex::unlock(self) }
    }
}

// SAFETY: each is true only once the lock is taken.
unsafe impl lock_api::RawMutexTimed for RawQueueLock {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_for(&self, timeout: Duration) -> bool {
        self.0.try_lock() || self.0.lock(Some(Deadline::after(timeout))).is_ok()
    }

    #[inline]
    fn try_lock_until(&self, end: Instant) -> bool {
        self.try_lock_for(time_until(end))
    }
}
