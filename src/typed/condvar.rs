//! The condition variable, with parking_lot's signatures.

use std::fmt;
use std::time::{Duration, Instant};

use super::{MutexGuard, time_until};
use crate::raw::condvar as raw;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};

/// Lets threads sleep until the data in a [`Mutex`](crate::Mutex) has changed.
///
/// As with std, and unlike parking_lot, a wait may end without a notification. Check the condition
/// in a loop, or use the `wait_while` forms. Waiters may use different mutexes, even at once.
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
pub struct Condvar(raw::Condvar);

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
        Self(raw::Condvar::new(Clock::Monotonic))
    }

    /// Wakes a waiter. False if there was none; true may count one that was just leaving.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.0.signal()
    }

    /// Wakes every waiter, and returns about how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        self.0.broadcast() as usize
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

    /// [`wait_while`](Self::wait_while) for `timeout` at most. It has timed out only if `condition`
    /// is still true.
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
        while condition(guard) {
            // Under a stream of notifications, no single wait might time out.
            if deadline.has_passed() {
                return WaitTimeoutResult(true);
            }
            self.wait_once(guard, Some(deadline));
        }
        WaitTimeoutResult(false)
    }

    /// [`wait_while`](Self::wait_while) until `end` at most. It has timed out only if `condition` is
    /// still true.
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
        WaitTimeoutResult(self.0.wait(&mutex.0, deadline, Cancel::Never).is_err())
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
