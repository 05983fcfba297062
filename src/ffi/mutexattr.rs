//! Mutex attributes.

use core::ffi::c_int;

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

/// The settings for `parkline_mutex_init`.
#[repr(C)]
pub struct parkline_mutexattr_t {
    pub(super) opaque: [u32; 4],
}

/// Sets the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_init(attr: *mut parkline_mutexattr_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { attr.write_bytes(0, 1) };
    0
}

/// Sets the type, a `PARKLINE_MUTEX_*` value. Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_mutexattr_settype(
    attr: *mut parkline_mutexattr_t,
    kind: c_int,
) -> c_int {
    if !(PARKLINE_MUTEX_NORMAL..=PARKLINE_MUTEX_ADAPTIVE_NP).contains(&kind) {
        return libc::EINVAL;
    }
    // SAFETY: the caller passes an initialized attribute object.
    unsafe { (*attr).opaque[0] = kind as u32 };
    0
}
