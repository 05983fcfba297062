//! The conversions that the C functions share.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::{PARKLINE_PROCESS_PRIVATE, PARKLINE_PROCESS_SHARED};
use crate::sys::Errno;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::Scope;

/// The state that lives in a C object's bytes.
///
/// # Safety
/// `object` must hold a `State` for as long as the result is used.
#[inline(always)]
pub unsafe fn state<'a, State, Object>(object: *const Object) -> &'a State {
    const { assert!(fits::<State, Object>()) };
    // SAFETY: the caller's promise.
    unsafe { &*object.cast() }
}

/// Zeroes a C object and puts `state` at its start.
///
/// # Safety
/// `object` must be writable, and not in use.
#[inline(always)]
pub unsafe fn initialize<State, Object>(object: *mut Object, state: State) {
    const { assert!(fits::<State, Object>()) };
    // SAFETY: the caller's promise.
    unsafe {
        object.write_bytes(0, 1);
        object.cast::<State>().write(state);
    }
}

const fn fits<State, Object>() -> bool {
    size_of::<State>() <= size_of::<Object>() && align_of::<State>() <= align_of::<Object>()
}

/// A caller's deadline. Fails with `EINVAL` on a null pointer, a bad clock or bad nanoseconds.
///
/// # Safety
/// `time` must be null or readable.
#[inline]
pub unsafe fn deadline(clock: clockid_t, time: *const timespec) -> Result<Deadline, Errno> {
    // SAFETY: the caller's promise.
    Deadline::new(Clock::from_id(clock)?, unsafe { time.as_ref() }.ok_or(libc::EINVAL)?)
}

/// The meaning of a `pshared` attribute, or `EINVAL`.
pub fn scope(pshared: c_int) -> Result<Scope, Errno> {
    match pshared {
        PARKLINE_PROCESS_PRIVATE => Ok(Scope::Private),
        PARKLINE_PROCESS_SHARED => Ok(Scope::Shared),
        _ => Err(libc::EINVAL),
    }
}

/// The convention of `pthread_*`: 0 or the error number.
#[inline(always)]
pub fn error_number(result: Result<(), Errno>) -> c_int {
    result.err().unwrap_or(0)
}

/// The convention of `sem_*`: 0, or -1 with `errno` set.
#[inline(always)]
pub fn minus_one(result: Result<(), Errno>) -> c_int {
    result.map_or_else(fail_with_errno, |()| 0)
}

/// Sets `errno`, and returns -1.
#[cold]
pub(super) fn fail_with_errno(error: Errno) -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = error };
    -1
}
