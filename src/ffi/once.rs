//! One-time initialization.

use core::ffi::c_int;

use super::support;
use crate::raw::once::Once;

/// Whether an initializer has run. It starts as `PARKLINE_ONCE_INIT`, and is process-private.
pub type parkline_once_t = c_int;

/// No initializer has run yet.
pub const PARKLINE_ONCE_INIT: c_int = 0;

/// Calls `initializer` unless a call through `once` has returned before, and waits if another
/// thread is in one. If the initializer throws or is cancelled, or its thread is left behind by
/// `fork`, the next caller runs its own. Returns 0, or `EINVAL` if `initializer` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_once(
    once: *mut parkline_once_t,
    initializer: Option<unsafe extern "C" fn()>,
) -> c_int {
    let Some(initializer) = initializer else { return libc::EINVAL };
    // SAFETY: the caller passes an initialized flag and a function; this frame owns nothing.
    unsafe { support::state::<Once, _>(once).call(initializer) };
    0
}
