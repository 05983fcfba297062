//! Mutexes.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::mutexattr::parkline_mutexattr_t;
use super::support::{self, error_number};
use crate::raw::posix_mutex::{NORMAL, PosixMutex, SPECIAL};
use crate::sys::clock::Clock;

/// A mutex. All-zero bytes are an unlocked normal one.
#[repr(C)]
pub struct parkline_mutex_t {
    opaque_head: [u64; 2],
    opaque_kind: u32,
    opaque_tail: [u32; 11],
}

pub(super) unsafe fn private<'a>(mutex: *mut parkline_mutex_t) -> &'a PosixMutex {
    // SAFETY: the caller passes an initialized mutex.
    unsafe { support::state(mutex) }
}

/// Initializes a mutex. `attr` may be null for the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_init(
    mutex: *mut parkline_mutex_t,
    attr: *const parkline_mutexattr_t,
) -> c_int {
    // SAFETY: the caller passes writable memory, and null or an initialized attribute object.
    unsafe {
        let kind = attr.as_ref().map_or(NORMAL, parkline_mutexattr_t::kind);
        if kind & SPECIAL != 0 {
            return libc::ENOTSUP;
        }
        support::initialize(mutex, PosixMutex::new(kind));
    }
    0
}

/// Ends a mutex's life. Returns 0, or `EBUSY` while it is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_destroy(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(unsafe { private(mutex) }.destroy())
}

/// Locks a mutex, waiting if need be. Returns 0, `EDEADLK` if the caller holds this error-checking
/// mutex, or `EAGAIN` if a recursive one is nested too deeply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_lock(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(unsafe { private(mutex) }.lock())
}

/// `parkline_mutex_lock` without waiting. Returns `EBUSY` instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_trylock(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(unsafe { private(mutex) }.try_lock())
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
    error_number(
        Clock::from_id(clock)
            .and_then(|_| unsafe { private(mutex).lock_until(support::deadline(clock, deadline)) }),
    )
}

/// Unlocks a mutex. Returns 0, or `EPERM` if it checks its holder and that is not the caller.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutex_unlock(mutex: *mut parkline_mutex_t) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    error_number(unsafe { private(mutex) }.unlock())
}
