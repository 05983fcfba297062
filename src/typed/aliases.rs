//! parking_lot's names for what has another name here, so that a change of import is enough.

use super::{
    MappedQueueLockGuard, Mutex, QueueLock, QueueLockGuard, RawQueueLock, ReentrantMutex, RwLock,
};

/// parking_lot's name for [`QueueLock`].
pub type FairMutex<T> = QueueLock<T>;

/// parking_lot's name for [`QueueLockGuard`].
pub type FairMutexGuard<'a, T> = QueueLockGuard<'a, T>;

/// parking_lot's name for [`MappedQueueLockGuard`].
pub type MappedFairMutexGuard<'a, T> = MappedQueueLockGuard<'a, T>;

/// parking_lot's name for [`RawQueueLock`].
pub type RawFairMutex = RawQueueLock;

/// The same as `Mutex::new`, which is `const` too.
pub const fn const_mutex<T>(value: T) -> Mutex<T> {
    Mutex::new(value)
}

/// The same as `FairMutex::new`, which is `const` too.
pub const fn const_fair_mutex<T>(value: T) -> FairMutex<T> {
    FairMutex::new(value)
}

/// The same as `ReentrantMutex::new`, which is `const` too.
pub const fn const_reentrant_mutex<T>(value: T) -> ReentrantMutex<T> {
    ReentrantMutex::new(value)
}

/// The same as `RwLock::new`, which is `const` too.
pub const fn const_rwlock<T>(value: T) -> RwLock<T> {
    RwLock::new(value)
}
