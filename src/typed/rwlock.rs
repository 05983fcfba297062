//! The reader-writer lock, for `lock_api`.

use std::time::{Duration, Instant};

use super::{must, time_until};
use crate::raw::rwlock::{self as raw, Kind};
use crate::sys::clock::Deadline;
use crate::sys::futex::Scope;

/// A lock that gives many readers or one writer access to a `T`.
///
/// `new` makes it [phase-fair](RwLockKind::PhaseFair), so neither side starves. As with std and
/// parking_lot, a second `read` on one thread can then deadlock behind a waiting writer; use
/// `read_recursive` to nest. A panic unlocks it and does not poison it. [`lock_api::RwLock`] lists
/// the methods, of which the upgradable and `_fair` ones are not available.
///
/// If the thread that is writing calls `read` or `write`, the process aborts with a message. The
/// `try_` forms give `None` at once.
///
/// ```
/// use parkline::{RwLock, RwLockWriteGuard};
///
/// let port = RwLock::new(80);
/// let mut writing = port.write();
/// *writing = 443;
/// let reading = RwLockWriteGuard::downgrade(writing);
/// assert_eq!(*port.read(), *reading);
/// assert!(port.try_write().is_none());
/// ```
///
/// Threads can share it only if they can share a `T`:
///
/// ```compile_fail,E0277
/// static LOCK: parkline::RwLock<std::cell::Cell<u8>> = parkline::RwLock::new(std::cell::Cell::new(0));
/// ```
pub type RwLock<T> = lock_api::RwLock<RawRwLock, T>;

/// Shared access to a [`RwLock`]'s data. Dropping it unlocks, and it stays on its thread:
///
/// ```compile_fail,E0277
/// static LOCK: parkline::RwLock<()> = parkline::RwLock::new(());
/// let guard = LOCK.read();
/// std::thread::spawn(move || drop(guard));
/// ```
pub type RwLockReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, RawRwLock, T>;

/// Sole access to a [`RwLock`]'s data. Dropping it unlocks.
pub type RwLockWriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, RawRwLock, T>;

/// Shared access to a part of a [`RwLock`]'s data, from [`lock_api::RwLockReadGuard::map`].
pub type MappedRwLockReadGuard<'a, T> = lock_api::MappedRwLockReadGuard<'a, RawRwLock, T>;

/// Sole access to a part of a [`RwLock`]'s data, from [`lock_api::RwLockWriteGuard::map`].
pub type MappedRwLockWriteGuard<'a, T> = lock_api::MappedRwLockWriteGuard<'a, RawRwLock, T>;

/// Who goes first when readers and writers both want a [`RwLock`].
///
/// ```
/// use parkline::{RawRwLock, RwLock, RwLockKind};
///
/// static ROUTES: RwLock<Vec<u32>> =
///     RwLock::from_raw(RawRwLock::new(RwLockKind::PreferReaders), Vec::new());
///
/// let (outer, inner) = (ROUTES.read(), ROUTES.read());
/// assert_eq!(*outer, *inner);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RwLockKind {
    /// New readers wait behind a waiting writer, and all go in after it. Neither side starves.
    #[default]
    PhaseFair,
    /// Readers pass waiting writers, so reads may nest. Writers can starve.
    PreferReaders,
    /// Readers wait while any writer does. Readers can starve.
    PreferWriters,
}

/// A [`RwLock`] without data, for choosing its [kind](RwLockKind) and for code that is generic over
/// [`lock_api::RawRwLock`].
#[derive(Debug)]
pub struct RawRwLock(raw::RwLock);

impl RawRwLock {
    /// A free lock, to pass to [`lock_api::RwLock::from_raw`].
    pub const fn new(kind: RwLockKind) -> Self {
        let kind = match kind {
            RwLockKind::PhaseFair => Kind::PhaseFair,
            RwLockKind::PreferReaders => Kind::PreferReaders,
            RwLockKind::PreferWriters => Kind::PreferWriters,
        };
        Self(raw::RwLock::new(kind, Scope::Private))
    }
}

// SAFETY: the raw lock has one writer or only readers, and `must` lets no failure return.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = Self::new(RwLockKind::PhaseFair);
    // A read hold may be in its thread's slot, and a write hold names its thread.
    type GuardMarker = lock_api::GuardNoSend;

    #[inline]
    fn lock_shared(&self) {
        must(self.0.read(None));
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        self.0.try_read().is_ok()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        must(self.0.unlock_read());
    }

    #[inline]
    fn lock_exclusive(&self) {
        must(self.0.write(None));
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        self.0.try_write()
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        self.0.unlock_write();
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.0.is_write_locked()
    }
}

// SAFETY: the write hold becomes a read hold in one step.
unsafe impl lock_api::RawRwLockDowngrade for RawRwLock {
    unsafe fn downgrade(&self) {
        self.0.downgrade();
    }
}

// SAFETY: each is true only once its hold is taken.
unsafe impl lock_api::RawRwLockTimed for RawRwLock {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_shared_for(&self, timeout: Duration) -> bool {
        self.0.read_unopposed() || self.0.read(Some(Deadline::after(timeout))).is_ok()
    }

    #[inline]
    fn try_lock_shared_until(&self, end: Instant) -> bool {
        self.try_lock_shared_for(time_until(end))
    }

    #[inline]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> bool {
        self.0.write_unopposed() || self.0.write(Some(Deadline::after(timeout))).is_ok()
    }

    #[inline]
    fn try_lock_exclusive_until(&self, end: Instant) -> bool {
        self.try_lock_exclusive_for(time_until(end))
    }
}

// SAFETY: these pass waiting writers, but never one that holds the lock.
unsafe impl lock_api::RawRwLockRecursive for RawRwLock {
    #[inline]
    fn lock_shared_recursive(&self) {
        must(self.0.read_recursive(None));
    }

    #[inline]
    fn try_lock_shared_recursive(&self) -> bool {
        self.0.try_read_recursive().is_ok()
    }
}

// SAFETY: each is true only once its hold is taken.
unsafe impl lock_api::RawRwLockRecursiveTimed for RawRwLock {
    #[inline]
    fn try_lock_shared_recursive_for(&self, timeout: Duration) -> bool {
        let wait = |_| self.0.read_recursive(Some(Deadline::after(timeout)));
        self.0.try_read_recursive().or_else(wait).is_ok()
    }

    #[inline]
    fn try_lock_shared_recursive_until(&self, end: Instant) -> bool {
        self.try_lock_shared_recursive_for(time_until(end))
    }
}
