//! Mutexes.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::mutexattr::parkline_mutexattr_t;
use super::support::{self, error_number};
use crate::arch::prefetch_for_write;
use crate::raw::condvar::WaitMutex;
use crate::raw::kernel_mutex::KernelMutex;
use crate::raw::posix_mutex::{ADAPTIVE, NORMAL, PosixMutex, SPECIAL};
use crate::sys::Errno;
use crate::sys::clock::Clock;

/// A mutex. All-zero bytes are an unlocked normal one.
#[repr(C)]
pub struct parkline_mutex_t {
    opaque_head: [u64; 2],
    opaque_kind: u32,
    opaque_tail: [u32; 11],
}

/// A mutex in the format that its kind word names.
#[derive(Clone, Copy)]
pub(super) enum AnyMutex<'a> {
    Private(&'a PosixMutex),
    Kernel(&'a KernelMutex),
}

impl<'a> AnyMutex<'a> {
    /// # Safety
    /// `mutex` must be initialized, and stay so while the result is used.
    #[inline(always)]
    pub(super) unsafe fn new(mutex: *const parkline_mutex_t) -> Self {
        // SAFETY: the caller's promise. Only `parkline_mutex_init` writes the kind word.
        unsafe {
            match (*mutex).opaque_kind & SPECIAL {
                0 => Self::Private(support::state(mutex)),
                _ => Self::Kernel(support::state(mutex)),
            }
        }
    }

    /// Fails with `EINVAL` for a mutex that can be neither robust nor have a ceiling.
    fn kernel(self) -> Result<&'a KernelMutex, Errno> {
        match self {
            Self::Private(_) => Err(libc::EINVAL),
            Self::Kernel(mutex) => Ok(mutex),
        }
    }
}

impl WaitMutex for AnyMutex<'_> {
    fn unlock(&self) -> Result<(), Errno> {
        match *self {
            Self::Private(mutex) => WaitMutex::unlock(mutex),
            Self::Kernel(mutex) => WaitMutex::unlock(mutex),
        }
    }

    fn relock(&self) -> Result<(), Errno> {
        match *self {
            Self::Private(mutex) => mutex.relock(),
            Self::Kernel(mutex) => mutex.relock(),
        }
    }
}

/// `mutex`, if it is a normal private one.
#[inline(always)]
unsafe fn normal<'a>(mutex: *const parkline_mutex_t) -> Option<&'a PosixMutex> {
    // SAFETY: the caller passes an initialized mutex. The hint saves a test of the result.
    unsafe {
        core::hint::assert_unchecked(!mutex.is_null());
        ((*mutex).opaque_kind == NORMAL).then(|| support::state(mutex))
    }
}

// These cannot unwind, as they are `extern "C"`, so the fast paths reach them by a jump.
#[inline(never)]
unsafe extern "C" fn init_any_kind(
    mutex: *mut parkline_mutex_t,
    attr: &parkline_mutexattr_t,
) -> c_int {
    let kind = if attr.kind() == ADAPTIVE { NORMAL } else { attr.kind() };
    // SAFETY: the caller passes writable memory.
    unsafe {
        if kind & SPECIAL == 0 {
            support::initialize(mutex, <PosixMutex>::new(kind));
            return 0;
        }
        let state = KernelMutex::new(kind, attr.ceiling());
        error_number(state.map(|state| support::initialize(mutex, state)))
    }
}

#[inline(never)]
unsafe extern "C" fn destroy_any_kind(mutex: *const parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(match unsafe { AnyMutex::new(mutex) } {
        AnyMutex::Private(mutex) => mutex.destroy(),
        AnyMutex::Kernel(mutex) => mutex.destroy(),
    })
}

#[inline(never)]
unsafe extern "C" fn try_lock_any_kind(mutex: *const parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(match unsafe { AnyMutex::new(mutex) } {
        AnyMutex::Private(mutex) => mutex.try_lock(),
        AnyMutex::Kernel(mutex) => mutex.lock(Err(libc::EBUSY)),
    })
}

#[inline(never)]
unsafe extern "C" fn lock_any_kind(mutex: *const parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(match unsafe { AnyMutex::new(mutex) } {
        AnyMutex::Private(mutex) => mutex.lock(),
        AnyMutex::Kernel(mutex) => mutex.lock(Ok(None)),
    })
}

#[inline(never)]
unsafe extern "C" fn unlock_any_kind(mutex: *const parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(match unsafe { AnyMutex::new(mutex) } {
        AnyMutex::Private(mutex) => mutex.unlock(),
        AnyMutex::Kernel(mutex) => mutex.unlock(),
    })
}

/// Initializes a mutex. `attr` may be null for the defaults. Returns 0, or `ENOTSUP` if the system
/// has no robust list (as under qemu-user) or no priority inheritance, and `attr` asks for it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_init(
    mutex: *mut parkline_mutex_t,
    attr: *const parkline_mutexattr_t,
) -> c_int {
    // SAFETY: the caller passes writable memory, and null or an initialized attribute object.
    unsafe {
        match attr.as_ref() {
            None => support::initialize(mutex, <PosixMutex>::new(NORMAL)),
            Some(attr) => return init_any_kind(mutex, attr),
        }
    }
    0
}

/// Ends a mutex's life. Returns 0, or `EBUSY` while it is held or a condition variable wait
/// will take it again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_destroy(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        if normal(mutex).is_some_and(PosixMutex::is_unused) { 0 } else { destroy_any_kind(mutex) }
    }
}

/// Locks a mutex, waiting if need be. Returns 0, `EDEADLK` if the caller holds this error-checking
/// mutex, or `EAGAIN` if a recursive one is nested too deeply.
///
/// A robust mutex also returns `EOWNERDEAD`, locked, if its last holder died (see
/// `parkline_mutex_consistent`), or `ENOTRECOVERABLE`. One with a priority ceiling also returns
/// `EINVAL` if the caller's own priority is above it, or `EPERM` if the caller may not run that high.
/// A shared robust one returns `ENOTSUP` while another PID namespace is using it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_lock(mutex: *mut parkline_mutex_t) -> c_int {
    prefetch_for_write(mutex);
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        let Some(normal) = normal(mutex) else { return lock_any_kind(mutex) };
        normal.lock_normal();
    }
    0
}

/// `parkline_mutex_lock` without waiting. Returns `EBUSY` instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_trylock(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        match normal(mutex).and_then(PosixMutex::try_lock_normal) {
            Some(true) => 0,
            Some(false) => libc::EBUSY,
            None => try_lock_any_kind(mutex),
        }
    }
}

/// `parkline_mutex_clocklock` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_timedlock(
    mutex: *mut parkline_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_mutex_clocklock(mutex, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_mutex_lock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// returns `ETIMEDOUT`, or `EINVAL` for another clock, or for a bad deadline if it has to wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_clocklock(
    mutex: *mut parkline_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized mutex and a deadline.
    let (mutex, deadline) = unsafe { (AnyMutex::new(mutex), support::deadline(clock, deadline)) };
    error_number(Clock::from_id(clock).and_then(|_| match mutex {
        AnyMutex::Private(mutex) => mutex.lock_until(deadline),
        AnyMutex::Kernel(mutex) => mutex.lock(deadline.map(Some)),
    }))
}

/// Unlocks a mutex. Returns 0, or `EPERM` if the caller does not hold it and it is recursive,
/// error-checking or robust, or has a priority protocol.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_unlock(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        let Some(normal) = normal(mutex) else { return unlock_any_kind(mutex) };
        normal.unlock_normal();
    }
    0
}

/// After `EOWNERDEAD`, declares that the caller has repaired what the mutex protects. Unlocking it
/// without this makes it `ENOTRECOVERABLE` for good. Returns 0, or `EINVAL` unless the caller holds
/// a robust mutex in that state.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_consistent(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(unsafe { AnyMutex::new(mutex) }.kernel().and_then(KernelMutex::make_consistent))
}

/// Reads the priority ceiling. Returns 0, or `EINVAL` unless the protocol is `PARKLINE_PRIO_PROTECT`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_getprioceiling(
    mutex: *const parkline_mutex_t,
    ceiling: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized mutex and room for the result.
    unsafe {
        let found = AnyMutex::new(mutex).kernel().and_then(KernelMutex::ceiling);
        error_number(found.map(|found| ceiling.write(found as c_int)))
    }
}

/// Waits for the mutex, changes its priority ceiling, and stores the previous one in `old` unless
/// that is null. Returns 0, `EINVAL` for a bad ceiling or a mutex without one, `EDEADLK` if the
/// caller holds it and it is not recursive, or `ENOTRECOVERABLE`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_setprioceiling(
    mutex: *mut parkline_mutex_t,
    ceiling: c_int,
    old: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized mutex, and null or room for the result.
    let (mutex, old) = unsafe { (AnyMutex::new(mutex), old.as_mut()) };
    error_number(mutex.kernel().and_then(|mutex| mutex.set_ceiling(ceiling)).map(|previous| {
        if let Some(old) = old {
            *old = previous as c_int;
        }
    }))
}
