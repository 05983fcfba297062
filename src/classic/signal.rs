//! Blocking signals: user space's counterpart of disabling interrupts.

use core::cell::UnsafeCell;
use core::fmt;
use core::time::Duration;

use super::raw::signal::{Section, block, restore};
use crate::sys::clock::Deadline;
use crate::sys::{Errno, broken};

/// Runs `body` with the calling thread's signals blocked; those that came are delivered afterwards.
///
/// Faults such as `SIGSEGV` are still delivered. As with interrupts on a multiprocessor, handlers
/// still run on other threads: a [`SignalSection`] keeps those out too.
///
/// ```
/// let answer = parkline::classic::without_signals(|| 6 * 7);
/// assert_eq!(answer, 42);
/// ```
pub fn without_signals<R>(body: impl FnOnce() -> R) -> R {
    struct Restore(u64);
    impl Drop for Restore {
        fn drop(&mut self) {
            restore(self.0);
        }
    }
    let _restore = Restore(block());
    body()
}

/// Data that threads and signal handlers share: the kernel's `spin_lock_irqsave`, for user space.
///
/// The thread's signals are blocked, as by [`without_signals`], while it waits and while it is
/// inside. That takes two system calls.
///
/// ```
/// use parkline::classic::SignalSection;
///
/// static HANGUPS: SignalSection<u32> = SignalSection::new(0);
/// extern "C" fn on_hangup(_: i32) {
///     HANGUPS.with(|count| *count += 1);
/// }
/// # on_hangup(1);
/// let seen = HANGUPS.with(std::mem::take);
/// # assert_eq!(seen, 1);
/// ```
pub struct SignalSection<T> {
    raw: Section,
    value: UnsafeCell<T>,
}

// SAFETY: one thread or handler at a time reaches the value.
unsafe impl<T: Send> Sync for SignalSection<T> {}

impl<T> SignalSection<T> {
    /// A section that guards `value`.
    pub const fn new(value: T) -> Self {
        Self { raw: Section::new(), value: UnsafeCell::new(value) }
    }

    #[track_caller]
    fn run<R>(&self, entered: Result<(), Errno>, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        struct Leave<'a>(&'a Section);
        impl Drop for Leave<'_> {
            fn drop(&mut self) {
                self.0.leave().unwrap_or_else(|_| broken());
            }
        }
        assert!(entered != Err(libc::EDEADLK), "this thread is inside the section already");
        entered.ok()?;
        let _leave = Leave(&self.raw);
        // SAFETY: this thread is inside, and cannot enter a second time.
        Some(body(unsafe { &mut *self.value.get() }))
    }

    /// Waits for the section, and runs `body` in it.
    ///
    /// # Panics
    /// If this thread is inside already.
    #[track_caller]
    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        self.run(self.raw.enter(None), body).unwrap_or_else(|| broken())
    }

    /// [`with`](Self::with), if the section is free.
    pub fn try_with<R>(&self, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.run(self.raw.try_enter(), body)
    }

    /// [`with`](Self::with), waiting for `timeout` at most.
    #[track_caller]
    pub fn with_timeout<R>(&self, timeout: Duration, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.run(self.raw.enter(Some(Deadline::after(timeout))), body)
    }
}

impl<T> fmt::Debug for SignalSection<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("SignalSection").finish_non_exhaustive()
    }
}
