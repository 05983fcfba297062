//! Mutex attributes.

use core::ffi::c_int;

use super::{PARKLINE_PROCESS_SHARED, support};
use crate::raw::posix_mutex::{INHERIT, PROTECT, ROBUST, SHARED};
use crate::sys::ceiling;

/// No checks: relocking deadlocks, and any thread may unlock.
pub const PARKLINE_MUTEX_NORMAL: c_int = 0;
/// The holder may lock again, and unlocks as often.
pub const PARKLINE_MUTEX_RECURSIVE: c_int = 1;
/// Relocking and unlocking by another thread are errors.
pub const PARKLINE_MUTEX_ERRORCHECK: c_int = 2;
/// The same as `PARKLINE_MUTEX_NORMAL`, which already adapts its spinning.
pub const PARKLINE_MUTEX_ADAPTIVE_NP: c_int = 3;
/// The same as `PARKLINE_MUTEX_NORMAL`.
pub const PARKLINE_MUTEX_DEFAULT: c_int = 0;

/// If its holder dies, the mutex stays locked. This is the default.
pub const PARKLINE_MUTEX_STALLED: c_int = 0;
/// If its holder dies, the next thread to lock the mutex gets it with `EOWNERDEAD`.
pub const PARKLINE_MUTEX_ROBUST: c_int = 1;

/// Holding the mutex does not change a thread's priority. This is the default.
pub const PARKLINE_PRIO_NONE: c_int = 0;
/// The holder runs at the priority of its most urgent waiter, if that is above its own.
pub const PARKLINE_PRIO_INHERIT: c_int = 1;
/// The holder runs at the mutex's priority ceiling.
pub const PARKLINE_PRIO_PROTECT: c_int = 2;

/// The settings for `parkline_mutex_init`.
#[repr(C)]
pub struct parkline_mutexattr_t {
    opaque_type: u8,
    opaque_pshared: u8,
    opaque_robust: u8,
    opaque_protocol: u8,
    opaque_ceiling: u8,
    opaque_reserved: [u32; 2],
}

impl parkline_mutexattr_t {
    /// The kind word of a mutex with these settings.
    pub(super) fn kind(&self) -> u32 {
        let flag = |setting: u8, value, flag| if c_int::from(setting) == value { flag } else { 0 };
        u32::from(self.opaque_type)
            | flag(self.opaque_pshared, PARKLINE_PROCESS_SHARED, SHARED)
            | flag(self.opaque_robust, PARKLINE_MUTEX_ROBUST, ROBUST)
            | flag(self.opaque_protocol, PARKLINE_PRIO_INHERIT, INHERIT)
            | flag(self.opaque_protocol, PARKLINE_PRIO_PROTECT, PROTECT)
    }

    pub(super) fn ceiling(&self) -> c_int {
        self.opaque_ceiling.max(1).into()
    }
}

/// Sets the defaults: normal, private, not robust, no priority protocol. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_init(attr: *mut parkline_mutexattr_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { attr.write_bytes(0, 1) };
    0
}

/// Ends an attribute object's life. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_destroy(attr: *mut parkline_mutexattr_t) -> c_int {
    let _ = attr;
    0
}

/// Reads the type. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_gettype(
    attr: *const parkline_mutexattr_t,
    kind: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { kind.write((*attr).opaque_type.into()) };
    0
}

/// Sets the type:
/// `PARKLINE_MUTEX_NORMAL`, `_RECURSIVE`, `_ERRORCHECK` or `_ADAPTIVE_NP`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_settype(
    attr: *mut parkline_mutexattr_t,
    kind: c_int,
) -> c_int {
    if !(PARKLINE_MUTEX_NORMAL..=PARKLINE_MUTEX_ADAPTIVE_NP).contains(&kind) {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_type = kind as u8 };
    0
}

/// Reads who may use the mutex. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_getpshared(
    attr: *const parkline_mutexattr_t,
    pshared: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { pshared.write((*attr).opaque_pshared.into()) };
    0
}

/// Sets who may use the mutex:
/// `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_setpshared(
    attr: *mut parkline_mutexattr_t,
    pshared: c_int,
) -> c_int {
    if support::scope(pshared).is_err() {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_pshared = pshared as u8 };
    0
}

/// Reads what a holder's death does. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_getrobust(
    attr: *const parkline_mutexattr_t,
    robust: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { robust.write((*attr).opaque_robust.into()) };
    0
}

/// Sets what a holder's death does:
/// `PARKLINE_MUTEX_STALLED` or `PARKLINE_MUTEX_ROBUST`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_setrobust(
    attr: *mut parkline_mutexattr_t,
    robust: c_int,
) -> c_int {
    if !matches!(robust, PARKLINE_MUTEX_STALLED | PARKLINE_MUTEX_ROBUST) {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_robust = robust as u8 };
    0
}

/// Reads the priority protocol. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_getprotocol(
    attr: *const parkline_mutexattr_t,
    protocol: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { protocol.write((*attr).opaque_protocol.into()) };
    0
}

/// Sets the priority protocol:
/// `PARKLINE_PRIO_NONE`, `_INHERIT` or `_PROTECT`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_setprotocol(
    attr: *mut parkline_mutexattr_t,
    protocol: c_int,
) -> c_int {
    if !(PARKLINE_PRIO_NONE..=PARKLINE_PRIO_PROTECT).contains(&protocol) {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_protocol = protocol as u8 };
    0
}

/// Reads the ceiling for `PARKLINE_PRIO_PROTECT`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_getprioceiling(
    attr: *const parkline_mutexattr_t,
    ceiling: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized attribute object and room for the result.
    unsafe { ceiling.write((*attr).ceiling()) };
    0
}

/// Sets the ceiling for `PARKLINE_PRIO_PROTECT`:
/// a `SCHED_FIFO` priority, from 1 (the default) to 99.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_setprioceiling(
    attr: *mut parkline_mutexattr_t,
    ceiling: c_int,
) -> c_int {
    if ceiling::checked(ceiling).is_err() {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque_ceiling = ceiling as u8 };
    0
}
