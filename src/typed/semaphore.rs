//! The counting semaphore and its guard.

use std::fmt;
use std::time::Duration;

use crate::classic::Overflow;
use crate::raw::semaphore as raw;
use crate::sys::clock::Deadline;
use crate::sys::futex::Scope;

/// A count of units that threads take and give.
///
/// To limit how many threads do something, use [`acquire`](Self::acquire), whose guard gives the
/// unit back. To signal another thread, use [`post`](Self::post) and [`wait`](Self::wait). A running
/// thread may take a unit ahead of a sleeping one, which can starve; in a
/// [`FifoSemaphore`](crate::FifoSemaphore) it cannot.
///
/// ```
/// use parkline::Semaphore;
///
/// static DOWNLOADS: Semaphore = Semaphore::new(2);
///
/// let (first, _second) = (DOWNLOADS.acquire(), DOWNLOADS.acquire());
/// assert!(DOWNLOADS.try_acquire().is_none());
/// drop(first);
/// assert_eq!(DOWNLOADS.value(), 1);
/// ```
#[repr(transparent)]
pub struct Semaphore(raw::Semaphore);

/// One unit of a [`Semaphore`]. Any thread may drop it, which gives the unit back, unless posts have
/// meanwhile brought the value to [`Semaphore::MAX_VALUE`].
#[derive(Debug)]
#[must_use = "dropping the guard gives the unit back at once"]
pub struct SemaphoreGuard<'a>(&'a Semaphore);

impl Drop for SemaphoreGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let _ = self.0.post();
    }
}

impl Semaphore {
    /// The greatest value, 2³¹ − 1.
    pub const MAX_VALUE: u32 = raw::MAX_VALUE;

    /// A semaphore with `value` units.
    ///
    /// # Panics
    /// If `value` exceeds [`MAX_VALUE`](Self::MAX_VALUE).
    pub const fn new(value: u32) -> Self {
        Self(raw::Semaphore::new(value, Scope::Private))
    }

    /// Waits for a unit, and holds it until the guard is dropped.
    #[inline]
    pub fn acquire(&self) -> SemaphoreGuard<'_> {
        self.wait();
        SemaphoreGuard(self)
    }

    /// [`acquire`](Self::acquire), if there is a unit.
    #[inline]
    #[must_use]
    pub fn try_acquire(&self) -> Option<SemaphoreGuard<'_>> {
        self.try_wait().then(|| SemaphoreGuard(self))
    }

    /// [`acquire`](Self::acquire), waiting for `timeout` at most.
    #[must_use]
    pub fn acquire_timeout(&self, timeout: Duration) -> Option<SemaphoreGuard<'_>> {
        self.wait_timeout(timeout).then(|| SemaphoreGuard(self))
    }

    /// Waits for a unit, and takes it for good. A signal handler does not end the wait.
    #[inline]
    pub fn wait(&self) {
        self.take(None);
    }

    /// Takes a unit for good, if there is one.
    #[inline]
    #[must_use]
    pub fn try_wait(&self) -> bool {
        self.0.try_wait()
    }

    /// [`wait`](Self::wait) for `timeout` at most. True if it took a unit.
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.try_wait() || self.take(Some(Deadline::after(timeout)))
    }

    /// Adds a unit, unless the value is [`MAX_VALUE`](Self::MAX_VALUE). A signal handler may call it.
    #[inline]
    pub fn post(&self) -> Result<(), Overflow> {
        self.0.post().or(Err(Overflow))
    }

    /// How many units are free.
    pub fn value(&self) -> u32 {
        self.0.value()
    }

    #[inline]
    fn take(&self, deadline: Option<Deadline>) -> bool {
        loop {
            match self.0.wait_rechecking(deadline) {
                Err(libc::EINTR) => {}
                result => return result.is_ok(),
            }
        }
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Semaphore").field("value", &self.value()).finish()
    }
}
