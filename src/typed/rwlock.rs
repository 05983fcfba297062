//! The reader-writer lock, for `lock_api`.

use std::time::{Duration, Instant};

use super::{must, time_until};
use crate::raw::rwlock::{self as raw, Kind};
use crate::sys::clock::Deadline;

/// A lock that gives many readers or one writer access to a `T`.
///
/// `new` makes it [phase-fair](RwLockKind::PhaseFair), so neither side starves. As with std and
/// parking_lot, a second `read` on one thread can then deadlock behind a waiting writer; use
/// `read_recursive` to nest. A panic unlocks it and does not poison it. [`lock_api::RwLock`] lists
/// the methods.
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

/// Shared access to a [`RwLock`]'s data that can become sole access, with no writer in between. There
/// is one such guard at a time, beside any number of plain readers.
///
/// ```
/// use parkline::{RwLock, RwLockUpgradableReadGuard};
///
/// let names = RwLock::new(vec!["Ada"]);
/// let reading = names.upgradable_read();
/// if !reading.contains(&"Grace") {
///     RwLockUpgradableReadGuard::upgrade(reading).push("Grace");
/// }
/// ```
pub type RwLockUpgradableReadGuard<'a, T> = lock_api::RwLockUpgradableReadGuard<'a, RawRwLock, T>;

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
        Self(raw::RwLock::movable(kind))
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
        self.0.try_read().is_ok() || self.0.read(Some(Deadline::after(timeout))).is_ok()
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

// SAFETY: a fair unlock releases its hold as any other does, and a bump takes the same hold again.
unsafe impl lock_api::RawRwLockFair for RawRwLock {
    #[inline]
    unsafe fn unlock_shared_fair(&self) {
        self.0.reserve_for_sleeper();
        must(self.0.unlock_read());
    }

    #[inline]
    unsafe fn unlock_exclusive_fair(&self) {
        self.0.reserve_for_sleeper();
        self.0.unlock_write();
    }

    #[inline]
    unsafe fn bump_shared(&self) {
        if self.0.has_waiters() {
            // SAFETY: the caller has a read hold.
            unsafe { self.unlock_shared_fair() };
            must(self.0.read(None));
        }
    }

    #[inline]
    unsafe fn bump_exclusive(&self) {
        if self.0.has_waiters() {
            // SAFETY: the caller has the write hold.
            unsafe { self.unlock_exclusive_fair() };
            must(self.0.write(None));
        }
    }
}

// SAFETY: the upgradable hold keeps out writers and its own kind, also while it is being upgraded.
unsafe impl lock_api::RawRwLockUpgrade for RawRwLock {
    #[inline]
    fn lock_upgradable(&self) {
        must(self.0.read_upgradable(None));
    }

    #[inline]
    fn try_lock_upgradable(&self) -> bool {
        self.0.try_read_upgradable()
    }

    #[inline]
    unsafe fn unlock_upgradable(&self) {
        must(self.0.unlock_upgradable());
    }

    #[inline]
    unsafe fn upgrade(&self) {
        must(self.0.upgrade(None));
    }

    #[inline]
    unsafe fn try_upgrade(&self) -> bool {
        self.0.try_upgrade()
    }
}

// SAFETY: as for the other fair unlocks.
unsafe impl lock_api::RawRwLockUpgradeFair for RawRwLock {
    #[inline]
    unsafe fn unlock_upgradable_fair(&self) {
        must(self.0.unlock_upgradable_fair());
    }

    #[inline]
    unsafe fn bump_upgradable(&self) {
        if self.0.has_waiters() || self.0.has_upgradable_waiters() {
            must(self.0.unlock_upgradable_fair());
            must(self.0.read_upgradable(None));
        }
    }
}

// SAFETY: neither lets go of the lock in between.
unsafe impl lock_api::RawRwLockUpgradeDowngrade for RawRwLock {
    #[inline]
    unsafe fn downgrade_upgradable(&self) {
        self.0.downgrade_upgradable();
    }

    #[inline]
    unsafe fn downgrade_to_upgradable(&self) {
        self.0.downgrade_to_upgradable();
    }
}

// SAFETY: each is true only once its hold is taken, and a failed upgrade keeps the hold that it had.
unsafe impl lock_api::RawRwLockUpgradeTimed for RawRwLock {
    #[inline]
    fn try_lock_upgradable_for(&self, timeout: Duration) -> bool {
        self.0.read_upgradable(Some(Deadline::after(timeout))).is_ok()
    }

    #[inline]
    fn try_lock_upgradable_until(&self, end: Instant) -> bool {
        self.try_lock_upgradable_for(time_until(end))
    }

    #[inline]
    unsafe fn try_upgrade_for(&self, timeout: Duration) -> bool {
        self.0.upgrade(Some(Deadline::after(timeout))).is_ok()
    }

    #[inline]
    unsafe fn try_upgrade_until(&self, end: Instant) -> bool {
        // SAFETY: the same contract.
        unsafe { self.try_upgrade_for(time_until(end)) }
    }
}
