//! Condition variables.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::condattr::parkline_condattr_t;
use super::mutex::{self, parkline_mutex_t};
use super::support::{self, error_number};
use crate::raw::condvar::Condvar;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Clock;

/// A condition variable. All-zero bytes are one on `CLOCK_REALTIME`.
#[repr(C)]
pub struct parkline_cond_t {
    opaque: [u64; 8],
}

unsafe fn private<'a>(cond: *mut parkline_cond_t) -> &'a Condvar {
    // SAFETY: the caller passes an initialized condvar.
    unsafe { support::state(cond) }
}

/// Initializes a condition variable. `attr` may be null for the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_init(
    cond: *mut parkline_cond_t,
    attr: *const parkline_condattr_t,
) -> c_int {
    // SAFETY: the caller passes writable memory, and null or an initialized attribute object.
    unsafe {
        if attr.as_ref().is_some_and(|attr| attr.opaque_pshared != 0) {
            return libc::ENOTSUP;
        }
        let clock = Clock::from_id(attr.as_ref().map_or(0, |attr| attr.opaque_clock));
        error_number(clock.map(|clock| support::initialize(cond, Condvar::new(clock))))
    }
}

/// Ends the life of a condition variable whose waiters have all been signalled. Its memory may
/// then be freed, even if they have not returned yet. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_destroy(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    unsafe { private(cond) }.destroy();
    0
}

/// Unlocks `mutex`, waits for a signal, and locks it again. It may return without one, so test the
/// condition in a loop. A cancellation point. Returns 0 or an error of the mutex.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_wait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
) -> c_int {
    // SAFETY: the caller passes initialized objects; this frame owns nothing.
    error_number(unsafe { private(cond).wait(mutex::private(mutex), None, Cancel::point()) })
}

/// `parkline_cond_clockwait` on the condition variable's own clock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_timedwait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_cond_clockwait(cond, mutex, private(cond).clock().id(), deadline) }
}

/// `parkline_cond_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// returns `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline, with the mutex held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_clockwait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes initialized objects and a deadline; this frame owns nothing.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|deadline| {
            private(cond).wait(mutex::private(mutex), Some(deadline), Cancel::point())
        })
    })
}

/// Wakes at least one waiter, if there is any. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_signal(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    unsafe { private(cond) }.signal();
    0
}

/// Wakes every waiter. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_broadcast(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    unsafe { private(cond) }.broadcast();
    0
}
