//! Blocking signals: user space's counterpart of disabling interrupts.
//!
//! A section is a mutex that is waited for and held only with signals blocked, so a handler never
//! finds it held by the thread that it interrupted. Waiting is bounded as the mutex's is.

use core::cell::UnsafeCell;
use core::fmt;
use core::time::Duration;

use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, c_int};

use crate::arch::Ordering::Relaxed;
use crate::arch::{self, AtomicU64};
use crate::raw::mutex::Mutex;
use crate::sys::clock::Deadline;
use crate::sys::{Errno, broken, thread};

const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// The thread raises these itself, and blocking one makes it fatal.
const FAULTS: u64 =
    bit(SIGSEGV) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGILL) | bit(SIGTRAP) | bit(SIGSYS);
/// glibc's own, for cancellation and `setuid`.
const RESERVED: u64 = bit(32) | bit(33);

fn change_mask(how: c_int, mask: u64) -> u64 {
    let mut old = 0u64;
    let args = [how as usize, &raw const mask as usize, &raw mut old as usize, 8, 0, 0];
    // SAFETY: both sets have the kernel's size, which is the last argument.
    if unsafe { arch::syscall(libc::SYS_rt_sigprocmask, args) } != 0 {
        broken();
    }
    old
}

/// Blocks the calling thread's signals, and returns its previous mask.
pub(crate) fn block() -> u64 {
    change_mask(libc::SIG_BLOCK, !(FAULTS | RESERVED))
}

pub(crate) fn restore(mask: u64) {
    change_mask(libc::SIG_SETMASK, mask);
}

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

/// All-zero bytes are a free section.
#[repr(C)]
pub(crate) struct RawSection {
    mutex: Mutex,
    /// The holder's identity or 0. Only the holder writes its own.
    owner: AtomicU64,
    /// The holder's mask from before it entered.
    mask: AtomicU64,
}

impl RawSection {
    pub(crate) const fn new() -> Self {
        Self { mutex: Mutex::new(), owner: AtomicU64::new(0), mask: AtomicU64::new(0) }
    }

    fn is_inside(&self) -> bool {
        self.owner.load(Relaxed) == thread::identity()
    }

    fn enter_through(&self, lock: impl FnOnce(&Mutex) -> Result<(), Errno>) -> Result<(), Errno> {
        let mask = block();
        lock(&self.mutex).inspect_err(|_| restore(mask))?;
        self.owner.store(thread::identity(), Relaxed);
        self.mask.store(mask, Relaxed);
        Ok(())
    }

    /// Fails with `EDEADLK` if the caller is inside, or `ETIMEDOUT`.
    pub(crate) fn enter(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.enter_through(|mutex| match deadline {
            _ if self.is_inside() => Err(libc::EDEADLK),
            Some(deadline) => mutex.lock_until(deadline).then_some(()).ok_or(libc::ETIMEDOUT),
            None => {
                mutex.lock();
                Ok(())
            }
        })
    }

    /// Fails with `EBUSY`.
    pub(crate) fn try_enter(&self) -> Result<(), Errno> {
        self.enter_through(|mutex| mutex.try_lock().then_some(()).ok_or(libc::EBUSY))
    }

    /// Fails with `EPERM` unless the caller is inside.
    pub(crate) fn leave(&self) -> Result<(), Errno> {
        if !self.is_inside() {
            return Err(libc::EPERM);
        }
        let mask = self.mask.load(Relaxed);
        self.owner.store(0, Relaxed);
        self.mutex.unlock();
        restore(mask);
        Ok(())
    }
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
    raw: RawSection,
    value: UnsafeCell<T>,
}

// SAFETY: one thread or handler at a time reaches the value.
unsafe impl<T: Send> Sync for SignalSection<T> {}

impl<T> SignalSection<T> {
    /// A section that guards `value`.
    pub const fn new(value: T) -> Self {
        Self { raw: RawSection::new(), value: UnsafeCell::new(value) }
    }

    #[track_caller]
    fn run<R>(&self, entered: Result<(), Errno>, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        struct Leave<'a>(&'a RawSection);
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
