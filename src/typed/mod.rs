//! The safe Rust API. Each type wraps one from `raw`, and has no locking logic of its own.
//!
//! A waiter borrows its lock until it has returned, so none of these types needs `raw`'s `destroy`
//! or `retire`: nothing can be dropped or moved while a released waiter is still on its way.

mod aliases;
mod barrier;
mod condvar;
mod mutex;
mod named_semaphore;
mod once;
mod queue_lock;
mod reentrant_mutex;
mod rwlock;
mod semaphore;

use std::time::{Duration, Instant};

use crate::sys::Errno;

pub use aliases::*;
pub use barrier::{Barrier, BarrierWaitResult};
pub use condvar::{Condvar, WaitTimeoutResult};
#[cfg(feature = "arc_lock")]
pub use lock_api::{
    ArcMutexGuard, ArcReentrantMutexGuard, ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard,
    ArcRwLockWriteGuard,
};
pub use mutex::{MappedMutexGuard, Mutex, MutexGuard, RawMutex};
pub use named_semaphore::NamedSemaphore;
pub use once::{Once, OnceState};
pub use queue_lock::{MappedQueueLockGuard, QueueLock, QueueLockGuard, RawQueueLock};
pub use reentrant_mutex::{
    MappedReentrantMutexGuard, RawThreadId, ReentrantMutex, ReentrantMutexGuard,
};
pub use rwlock::{
    MappedRwLockReadGuard, MappedRwLockWriteGuard, RawRwLock, RwLock, RwLockKind, RwLockReadGuard,
    RwLockUpgradableReadGuard, RwLockWriteGuard,
};
pub use semaphore::{Semaphore, SemaphoreGuard};

/// The time left until `end`. A deadline made from it reads the clock later, so it is never early.
fn time_until(end: Instant) -> Duration {
    end.saturating_duration_since(Instant::now())
}

/// Ends the process if a call that has no way to report failure has failed.
#[inline]
fn must(result: Result<(), Errno>) {
    // A panic in an `extern "C"` function is reported, and then aborts. It must not unwind: when
    // `lock_api` relocks, as in `unlocked`, that would leave a guard that holds nothing.
    #[cold]
    extern "C" fn fail(error: Errno) -> ! {
        match error {
            libc::EDEADLK => panic!("deadlock: this thread holds the RwLock for writing already"),
            libc::EAGAIN => panic!("the RwLock has too many read guards"),
            _ => panic!("a lock that nobody holds was unlocked"),
        }
    }
    if let Err(error) = result {
        fail(error);
    }
}
