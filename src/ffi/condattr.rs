//! Condition variable attributes.

use core::ffi::c_int;

use libc::clockid_t;

use super::support;
use crate::sys::clock::Clock;

/// The settings for `parkline_cond_init`.
#[repr(C)]
pub struct parkline_condattr_t {
    pub(super) opaque_clock: clockid_t,
    pub(super) opaque_pshared: c_int,
    opaque_reserved: [c_int; 2],
}

/// Sets the defaults: private, on `CLOCK_REALTIME`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_init(attr: *mut parkline_condattr_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { attr.write_bytes(0, 1) };
    0
}

/// Ends an attribute object's life. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_destroy(attr: *mut parkline_condattr_t) -> c_int {
    let _ = attr;
    0
}

/// Reads the clock of `parkline_cond_timedwait`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_getclock(
    attr: *const parkline_condattr_t,
    clock: *mut clockid_t,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { clock.write((*attr).opaque_clock) };
    0
}

/// Sets the clock of `parkline_cond_timedwait`: `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_setclock(
    attr: *mut parkline_condattr_t,
    clock: clockid_t,
) -> c_int {
    if Clock::from_id(clock).is_err() {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_clock = clock };
    0
}

/// Reads who may use the condition variable. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_getpshared(
    attr: *const parkline_condattr_t,
    pshared: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { pshared.write((*attr).opaque_pshared) };
    0
}

/// Sets who may use the condition variable: `PARKLINE_PROCESS_PRIVATE` or
/// `PARKLINE_PROCESS_SHARED`. Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_condattr_setpshared(
    attr: *mut parkline_condattr_t,
    pshared: c_int,
) -> c_int {
    if support::scope(pshared).is_err() {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_pshared = pshared };
    0
}
