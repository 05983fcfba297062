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

    // C11's returns `void`, so its callers ignore the result.
    fn call_once(once: *mut pthread_once_t, initializer: Initializer) {
        support::state::<Once, _>(once).call(initializer);
        0
    }
}
