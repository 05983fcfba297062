//! One-time initialization, for POSIX and C11, whose flags are both one integer.

use libc::pthread_once_t;
use parkline::ffi::support;
use parkline::raw::once::Once;

type Initializer = unsafe extern "C" fn();

export! {
    fn pthread_once | __pthread_once(once: *mut pthread_once_t, initializer: Initializer) {
        support::state::<Once, _>(once).call(initializer);
        0
    }
}

/// C11's `pthread_once`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn call_once(once: *mut pthread_once_t, initializer: Initializer) {
    // SAFETY: the caller passes an initialized flag and a function; this frame owns nothing.
    unsafe { support::state::<Once, _>(once).call(initializer) }
}
