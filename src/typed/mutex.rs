//! The default mutex, for `lock_api`.

use std::time::{Duration, Instant};

use super::time_until;
use crate::raw::mutex as raw;
use crate::sys::clock::Deadline;

/// A lock that gives one thread at a time access to a `T`.
///
/// Newcomers may overtake a waiter for about a millisecond; then it has its turn. A panic
/// unlocks it and does not poison it. A thread that locks it twice waits for ever.
/// [`lock_api::Mutex`] lists the methods.
///
/// ```
/// use parkline::Mutex;
/// use std::time::Duration;
///
/// static NAMES: Mutex<Vec<&str>> = Mutex::new(Vec::new());
///
/// let mut names = NAMES.lock();
/// names.push("Ada");
/// assert!(NAMES.try_lock_for(Duration::from_millis(1)).is_none());
/// drop(names);
/// assert_eq!(NAMES.lock().len(), 1);
/// ```
pub type Mutex<T> = lock_api::Mutex<RawMutex, T>;

/// Access to a [`Mutex`]'s data. Dropping it unlocks, and it stays on its thread:
///
/// ```compile_fail,E0277
/// static LOCK: parkline::Mutex<()> = parkline::Mutex::new(());
/// let guard = LOCK.lock();
/// std::thread::spawn(move || drop(guard));
/// ```
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, RawMutex, T>;

/// Access to a part of a [`Mutex`]'s data, from [`lock_api::MutexGuard::map`].
pub type MappedMutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, RawMutex, T>;

/// A [`Mutex`] without data, for code that is generic over [`lock_api::RawMutex`].
#[derive(Debug)]
pub struct RawMutex(pub(super) raw::Mutex);

// SAFETY: the raw mutex has one holder at a time.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = Self(raw::Mutex::new());
    type GuardMarker = lock_api::GuardNoSend;

    #[inline]
    fn lock(&self) {
        self.0.lock();
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.unlock();
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

// SAFETY: a fair unlock releases the lock as any other does.
unsafe impl lock_api::RawMutexFair for RawMutex {
    #[inline]
    unsafe fn unlock_fair(&self) {
        self.0.unlock_fair();
    }

    #[inline]
    unsafe fn bump(&self) {
        if self.0.is_wanted() {
            self.0.unlock_fair();
            self.0.lock();
        }
    }
}

// SAFETY: each is true only once the lock is taken.
unsafe impl lock_api::RawMutexTimed for RawMutex {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_for(&self, timeout: Duration) -> bool {
        self.0.try_lock() || self.0.lock_until(Deadline::after(timeout))
    }

    #[inline]
    fn try_lock_until(&self, end: Instant) -> bool {
        self.try_lock_for(time_until(end))
    }
}
