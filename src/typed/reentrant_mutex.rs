//! The mutex that its holder may lock again. `lock_api` does the counting.

use std::num::NonZeroUsize;

use super::RawMutex;
use crate::sys::{self, thread};

/// A [`Mutex`](crate::Mutex) that its holder may lock again.
///
/// Its guards give only `&T`, so data that changes goes in a `Cell` or `RefCell`.
/// [`lock_api::ReentrantMutex`] lists the methods.
///
/// ```
/// use parkline::ReentrantMutex;
/// use std::cell::Cell;
///
/// let depth = ReentrantMutex::new(Cell::new(0));
/// let outer = depth.lock();
/// depth.lock().set(2);
/// assert_eq!(outer.get(), 2);
/// ```
pub type ReentrantMutex<T> = lock_api::ReentrantMutex<RawMutex, RawThreadId, T>;

/// Access to a [`ReentrantMutex`]'s data. Dropping the thread's last one unlocks.
pub type ReentrantMutexGuard<'a, T> = lock_api::ReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// Access to a part of a [`ReentrantMutex`]'s data, from [`lock_api::ReentrantMutexGuard::map`].
pub type MappedReentrantMutexGuard<'a, T> =
    lock_api::MappedReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// How a [`ReentrantMutex`] tells threads apart.
#[derive(Debug)]
pub struct RawThreadId(());

// SAFETY: no two living threads share an identity.
unsafe impl lock_api::GetThreadId for RawThreadId {
    const INIT: Self = Self(());

    #[inline]
    fn nonzero_thread_id(&self) -> NonZeroUsize {
        NonZeroUsize::new(thread::identity() as usize).unwrap_or_else(|| sys::broken())
    }
}
