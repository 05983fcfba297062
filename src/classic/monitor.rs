//! Monitors: data, the lock that guards it, and the conditions that threads wait for inside.

use core::cell::UnsafeCell;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::time::Duration;

use super::raw::monitor::{self as raw, Condition, Discipline};
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;
use crate::sys::{Errno, broken};

/// The discipline of Mesa, Java and POSIX. The signaller stays inside, and the waiter re-enters
/// later, so it must test its condition again. It may also wake without a signal.
#[derive(Debug)]
pub enum SignalAndContinue {}

/// Hoare's discipline. The longest waiter runs at once, and finds things as the signaller left
/// them. The signaller resumes when the monitor is next free, ahead of threads at the door.
#[derive(Debug)]
pub enum SignalAndWait {}

/// A `T` that one thread uses at a time, with `CONDITIONS` conditions numbered from 0.
///
/// It is not re-entrant, and a panic inside does not poison it.
///
/// ```
/// use parkline::classic::Monitor;
///
/// const FILLED: usize = 0;
/// let mailbox: Monitor<Option<&str>, 1, _> = Monitor::signal_and_wait(None);
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         let mut inside = mailbox.enter();
///         *inside = Some("hello");
///         inside.signal(FILLED);
///     });
///     let mut inside = mailbox.enter();
///     if inside.is_none() {
///         inside.wait(FILLED); // Under signal-and-continue, `if` would have to be `while`.
///     }
///     assert_eq!(inside.take(), Some("hello"));
/// });
/// ```
pub struct Monitor<T, const CONDITIONS: usize, D = SignalAndContinue> {
    raw: raw::Monitor,
    conditions: [Condition; CONDITIONS],
    discipline: PhantomData<D>,
    value: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the value.
unsafe impl<T: Send, const CONDITIONS: usize, D> Sync for Monitor<T, CONDITIONS, D> {}

impl<T, const CONDITIONS: usize> Monitor<T, CONDITIONS, SignalAndContinue> {
    /// A monitor whose signals follow [`SignalAndContinue`].
    pub const fn signal_and_continue(value: T) -> Self {
        Self::new(value, Discipline::SignalAndContinue)
    }
}

impl<T, const CONDITIONS: usize> Monitor<T, CONDITIONS, SignalAndWait> {
    /// A monitor whose signals follow [`SignalAndWait`].
    pub const fn signal_and_wait(value: T) -> Self {
        Self::new(value, Discipline::SignalAndWait)
    }
}

impl<T, const CONDITIONS: usize, D> Monitor<T, CONDITIONS, D> {
    const fn new(value: T, discipline: Discipline) -> Self {
        Self {
            raw: raw::Monitor::new(discipline),
            conditions: [const { Condition::new() }; CONDITIONS],
            discipline: PhantomData,
            value: UnsafeCell::new(value),
        }
    }

    fn guard(&self) -> MonitorGuard<'_, T, CONDITIONS, D> {
        MonitorGuard { monitor: self, on_this_thread: PhantomData }
    }

    #[track_caller]
    fn enter_by(&self, deadline: Option<Deadline>) -> bool {
        let result = self.raw.enter(deadline);
        assert!(result != Err(libc::EDEADLK), "this thread is inside the monitor already");
        result.is_ok()
    }

    /// Waits until the monitor is free, and enters.
    ///
    /// # Panics
    /// If this thread is inside already.
    #[track_caller]
    pub fn enter(&self) -> MonitorGuard<'_, T, CONDITIONS, D> {
        self.enter_by(None);
        self.guard()
    }

    /// [`enter`](Self::enter), waiting for `timeout` at most.
    #[track_caller]
    pub fn enter_timeout(&self, timeout: Duration) -> Option<MonitorGuard<'_, T, CONDITIONS, D>> {
        self.enter_by(Some(Deadline::after(timeout))).then(|| self.guard())
    }

    /// Enters if the monitor is free.
    pub fn try_enter(&self) -> Option<MonitorGuard<'_, T, CONDITIONS, D>> {
        self.raw.try_enter().then(|| self.guard())
    }

    /// Gives up the monitor for its value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T, const CONDITIONS: usize, D> fmt::Debug for Monitor<T, CONDITIONS, D> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Monitor").field("occupied", &self.raw.is_occupied()).finish()
    }
}

/// A thread's stay in a [`Monitor`], which ends when this is dropped.
///
/// Its methods panic if `condition` is not below `CONDITIONS`.
#[must_use = "the thread leaves the monitor when this is dropped"]
#[derive(Debug)]
pub struct MonitorGuard<'a, T, const CONDITIONS: usize, D = SignalAndContinue> {
    monitor: &'a Monitor<T, CONDITIONS, D>,
    on_this_thread: PhantomData<*mut T>,
}

/// A guard rules out every error but a timeout.
fn in_time(result: Result<(), Errno>) -> bool {
    match result {
        Ok(()) => true,
        Err(libc::ETIMEDOUT) => false,
        Err(_) => broken(),
    }
}

impl<T, const CONDITIONS: usize, D> MonitorGuard<'_, T, CONDITIONS, D> {
    fn wait_until(&mut self, condition: usize, deadline: Option<Deadline>) -> bool {
        in_time(self.monitor.raw.wait(&self.monitor.conditions[condition], deadline, Cancel::Never))
    }

    /// Leaves the monitor until `condition` is signalled.
    pub fn wait(&mut self, condition: usize) {
        self.wait_until(condition, None);
    }

    /// [`wait`](Self::wait) for `timeout` at most, then re-enters. False if the time ran out.
    #[must_use]
    pub fn wait_timeout(&mut self, condition: usize, timeout: Duration) -> bool {
        self.wait_until(condition, Some(Deadline::after(timeout)))
    }

    /// Resumes a thread that waits for `condition`. If none does, it has no effect.
    pub fn signal(&mut self, condition: usize) {
        in_time(self.monitor.raw.signal(&self.monitor.conditions[condition]));
    }
}

impl<T, const CONDITIONS: usize> MonitorGuard<'_, T, CONDITIONS, SignalAndContinue> {
    /// Resumes every thread that waits for `condition`.
    pub fn broadcast(&mut self, condition: usize) {
        in_time(self.monitor.raw.broadcast(&self.monitor.conditions[condition]));
    }
}

impl<T, const CONDITIONS: usize, D> Deref for MonitorGuard<'_, T, CONDITIONS, D> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this thread is inside, and every call that lets another in takes `&mut self`.
        unsafe { &*self.monitor.value.get() }
    }
}

impl<T, const CONDITIONS: usize, D> DerefMut for MonitorGuard<'_, T, CONDITIONS, D> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.monitor.value.get() }
    }
}

impl<T, const CONDITIONS: usize, D> Drop for MonitorGuard<'_, T, CONDITIONS, D> {
    fn drop(&mut self) {
        in_time(self.monitor.raw.leave());
    }
}
