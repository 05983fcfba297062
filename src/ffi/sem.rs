//! Unnamed semaphores, and the operations that named ones share with them.

use core::ffi::{c_int, c_uint};

use libc::{clockid_t, timespec};

use super::support::{self, minus_one};
use crate::raw::semaphore::{MAX_VALUE, Semaphore};
use crate::sys::cancel::Cancel;
use crate::sys::futex::Scope;

/// The greatest value of a semaphore.
pub const PARKLINE_SEM_VALUE_MAX: c_int = 2147483647;

/// A counting semaphore, with the size and format of glibc's `sem_t`.
#[repr(C)]
pub struct parkline_sem_t {
    opaque: [u64; 4],
}

unsafe fn semaphore<'a>(sem: *mut parkline_sem_t) -> &'a Semaphore {
    // SAFETY: the caller passes an initialized semaphore.
    unsafe { support::state(sem) }
}

/// Initializes a semaphore to `value`. If `pshared` is not 0, other processes that map it may use
/// it. Returns 0, or -1 with `errno` set to `EINVAL` if `value` exceeds `PARKLINE_SEM_VALUE_MAX`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_init(
    sem: *mut parkline_sem_t,
    pshared: c_int,
    value: c_uint,
) -> c_int {
    if value > MAX_VALUE {
        return minus_one(Err(libc::EINVAL));
    }
    let scope = if pshared == 0 { Scope::Private } else { Scope::Shared };
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(sem, Semaphore::new(value, scope)) };
    0
}

/// Ends the life of an unnamed semaphore that nobody waits on. It owns no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_destroy(sem: *mut parkline_sem_t) -> c_int {
    let _ = sem;
    0
}

/// Takes a unit, waiting for one if need be. A cancellation point.
/// Returns 0, or -1 with `errno` set to `EINTR` if a signal handler interrupts the wait.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_wait(sem: *mut parkline_sem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore; this frame owns nothing.
    minus_one(unsafe { semaphore(sem).wait(None, Cancel::point()) })
}

/// Takes a unit if there is one. Returns 0, or -1 with `errno` set to `EAGAIN`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_trywait(sem: *mut parkline_sem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    minus_one(unsafe { semaphore(sem) }.try_wait().then_some(()).ok_or(libc::EAGAIN))
}

/// `parkline_sem_clockwait` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_timedwait(
    sem: *mut parkline_sem_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_sem_clockwait(sem, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_sem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_clockwait(
    sem: *mut parkline_sem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a deadline; this frame owns nothing.
    minus_one(unsafe {
        support::deadline(clock, deadline)
            .and_then(|deadline| semaphore(sem).wait(Some(deadline), Cancel::point()))
    })
}

/// Adds a unit. Safe in a signal handler. Returns 0, or -1 with `errno` set to `EOVERFLOW`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_post(sem: *mut parkline_sem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    minus_one(unsafe { semaphore(sem) }.post())
}

/// Stores the current value, which is never negative, in `*value`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_getvalue(
    sem: *mut parkline_sem_t,
    value: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a writable integer.
    unsafe { *value = semaphore(sem).value() as c_int };
    0
}
