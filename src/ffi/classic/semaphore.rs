//! The first-come semaphore and the binary semaphore.

use core::ffi::{c_int, c_uint};

use libc::{clockid_t, timespec};

use super::{gate, pass, pass_by, try_pass};
use crate::classic::raw::gate::{Gate, Kind};
use crate::ffi::support::{self, error_number};
use crate::raw::semaphore::MAX_VALUE;

/// A counting semaphore that is strictly first come, first served. It is private to a process, and
/// not for signal handlers. Its functions return 0 or an error number.
#[repr(C)]
pub struct parkline_fifosem_t {
    opaque: [u64; 8],
}

/// A first-come semaphore whose value is 0 or 1. All-zero bytes have the value 0. It is private to
/// a process, and not for signal handlers. Its functions return 0 or an error number.
#[repr(C)]
pub struct parkline_binsem_t {
    opaque: [u64; 8],
}

/// Initializes a semaphore. Returns `EINVAL` if `value` exceeds `PARKLINE_SEM_VALUE_MAX`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_init(
    sem: *mut parkline_fifosem_t,
    value: c_uint,
) -> c_int {
    if value > MAX_VALUE {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(sem, Gate::new(Kind::Counting, value)) };
    0
}

/// Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the semaphore may be freed,
/// even while the threads that it released are on their way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_destroy(sem: *mut parkline_fifosem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    error_number(unsafe { gate(sem) }.retire())
}

/// Takes a unit, waiting in line for one if need be. Signals do not interrupt it. A cancellation
/// point. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_wait(sem: *mut parkline_fifosem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore; this frame owns nothing.
    unsafe { pass(sem) }
}

/// `parkline_fifosem_wait`, but returns `EAGAIN` instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_trywait(sem: *mut parkline_fifosem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    unsafe { try_pass(sem) }
}

/// `parkline_fifosem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_clockwait(
    sem: *mut parkline_fifosem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a deadline; this frame owns nothing.
    unsafe { pass_by(sem, clock, deadline) }
}

/// Hands a unit to the longest waiter, or adds it to the value. Fails with `EOVERFLOW`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_post(sem: *mut parkline_fifosem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    error_number(unsafe { gate(sem) }.open())
}

/// Stores the value in `*value`: as in the textbook, minus the number of waiters if there are any.
/// Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_fifosem_getvalue(
    sem: *mut parkline_fifosem_t,
    value: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a writable integer.
    unsafe { *value = gate(sem).balance() };
    0
}

/// Initializes a semaphore. Returns `EINVAL` if `value` exceeds 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_init(sem: *mut parkline_binsem_t, value: c_uint) -> c_int {
    if value > 1 {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(sem, Gate::new(Kind::Binary, value)) };
    0
}

/// Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the semaphore may be freed,
/// even while the threads that it released are on their way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_destroy(sem: *mut parkline_binsem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    error_number(unsafe { gate(sem) }.retire())
}

/// Takes a unit, waiting in line for one if need be. Signals do not interrupt it. A cancellation
/// point. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_wait(sem: *mut parkline_binsem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore; this frame owns nothing.
    unsafe { pass(sem) }
}

/// `parkline_binsem_wait`, but returns `EAGAIN` instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_trywait(sem: *mut parkline_binsem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    unsafe { try_pass(sem) }
}

/// `parkline_binsem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_clockwait(
    sem: *mut parkline_binsem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a deadline; this frame owns nothing.
    unsafe { pass_by(sem, clock, deadline) }
}

/// Hands a unit to the longest waiter, or makes the value 1, whatever it was. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_post(sem: *mut parkline_binsem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    error_number(unsafe { gate(sem) }.open())
}

/// Stores the value in `*value`: as in the textbook, minus the number of waiters if there are any.
/// Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_binsem_getvalue(
    sem: *mut parkline_binsem_t,
    value: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a writable integer.
    unsafe { *value = gate(sem).balance() };
    0
}
