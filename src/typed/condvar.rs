//! The condition variable, with parking_lot's signatures.

use std::fmt;
use std::time::{Duration, Instant};

use super::{MutexGuard, time_until};
use crate::classic::raw::fifo_condvar::FifoCondvar;
use crate::sys::clock::Deadline;

/// Lets threads sleep until the data in a [`Mutex`](crate::Mutex) has changed.
///
/// As with parking_lot, a wait ends only by a notification or its timeout, and waiters are notified
/// in order of arrival. They may use different mutexes, even at once.
///
/// ```
/// use parkline::{Condvar, Mutex};
///
/// static JOBS: Mutex<Vec<u32>> = Mutex::new(Vec::new());
/// static ADDED: Condvar = Condvar::new();
///
/// std::thread::spawn(|| {
///     JOBS.lock().push(7);
///     ADDED.notify_one();
/// });
/// let mut jobs = JOBS.lock();
/// ADDED.wait_while(&mut jobs, |jobs| jobs.is_empty());
/// assert_eq!(jobs.pop(), Some(7));
/// ```
pub struct Condvar(FifoCondvar);

/// Whether a timed wait on a [`Condvar`] ran out of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out.
    #[must_use]
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl Condvar {
    /// A condvar with no waiters.
    pub const fn new() -> Self {
        Self(FifoCondvar::new())
    }

    /// Wakes one waiter. False if there was none.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.0.notify(1) > 0
    }

    /// Wakes every waiter, and returns how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        self.0.notify(usize::MAX)
    }

    /// Unlocks the mutex, waits for a notification, and locks it again.
    pub fn wait<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_once(guard, None);
    }

    /// [`wait`](Self::wait) for `timeout` at most. Locking the mutex again may take longer.
    pub fn wait_for<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.wait_once(guard, Some(Deadline::after(timeout)))
    }

    /// [`wait`](Self::wait) until `end` at most. Locking the mutex again may take longer.
    pub fn wait_until<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        end: Instant,
    ) -> WaitTimeoutResult {
        self.wait_for(guard, time_until(end))
    }

    /// Waits until `condition` is false. It is always called with the mutex locked.
    pub fn wait_while<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: F,
    ) {
        while condition(guard) {
            self.wait(guard);
        }
    }

    /// [`wait_while`](Self::wait_while) for `timeout` at most. `condition` is not called again once
    /// the time has run out.
    ///
    /// ```
    /// use parkline::{Condvar, Mutex};
    /// use std::time::Duration;
    ///
    /// let (busy, changed) = (Mutex::new(true), Condvar::new());
    /// let result = changed.wait_while_for(&mut busy.lock(), |busy| *busy, Duration::from_millis(1));
    /// assert!(result.timed_out());
    /// ```
    pub fn wait_while_for<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: F,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        let deadline = Deadline::after(timeout);
        let mut result = WaitTimeoutResult(false);
        while !result.timed_out() && condition(guard) {
            // Under a stream of notifications, no single wait might time out.
            result.0 = deadline.has_passed() || self.wait_once(guard, Some(deadline)).0;
        }
        result
    }

    /// [`wait_while`](Self::wait_while) until `end` at most, as
    /// [`wait_while_for`](Self::wait_while_for).
    pub fn wait_while_until<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        condition: F,
        end: Instant,
    ) -> WaitTimeoutResult {
        self.wait_while_for(guard, condition, time_until(end))
    }

    fn wait_once<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        deadline: Option<Deadline>,
    ) -> WaitTimeoutResult {
        // SAFETY: the guard is borrowed until the wait, which never unwinds, has locked again.
        let mutex = unsafe { MutexGuard::mutex(guard).raw() };
        WaitTimeoutResult(!self.0.wait(&mutex.0, deadline))
    }
}

impl Default for Condvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Condvar").finish_non_exhaustive()
    }
}
