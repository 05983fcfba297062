//! Read-copy-update. `rcu.h` has the macros that publish and follow pointers.

use core::ffi::{c_int, c_void};

use crate::classic::raw::rcu_callbacks::{Callback, Head};
use crate::classic::rcu::{self, deferred};
use crate::ffi::support::{self, error_number};

/// Embed this in an object that is to be passed to `parkline_rcu_call`.
#[repr(C)]
pub struct parkline_rcu_head_t {
    opaque: [u64; 2],
}

/// Begins a read section. It never waits, nests, needs no registration, and is safe in a signal
/// handler.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_rcu_read_lock() {
    rcu::read_lock();
}

/// Ends a read section. Aborts the process if the thread is in none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rcu_read_unlock() {
    rcu::read_unlock();
}

/// Waits until every read section that is open now has ended. Returns 0, `EDEADLK` inside a
/// section, or the error of a seccomp filter that forbids `membarrier` after RCU's first use. After
/// an error, nothing may be freed.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_rcu_synchronize() -> c_int {
    error_number(rcu::wait_for_readers())
}

/// Has `callback(head)` run after a grace period, on a background thread or in
/// `parkline_rcu_barrier`. It never waits, and may be called in a section or a callback. Callbacks
/// run in order. Returns 0, or `EINVAL` if an argument is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rcu_call(
    head: *mut parkline_rcu_head_t,
    callback: Option<unsafe extern "C" fn(head: *mut parkline_rcu_head_t)>,
) -> c_int {
    let Some(callback) = callback.filter(|_| !head.is_null()) else { return libc::EINVAL };
    // SAFETY: the caller gives up the head; the two function types differ only in a pointee.
    unsafe {
        let callback = core::mem::transmute::<unsafe extern "C" fn(_), Callback>(callback);
        support::initialize(head, Head::new(callback));
        deferred::enqueue(head.cast());
    }
    0
}

/// Waits until the callbacks of all earlier `parkline_rcu_call`s have run. Fails as
/// `parkline_rcu_synchronize` does, and with `EDEADLK` in a callback.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_rcu_barrier() -> c_int {
    error_number(deferred::run_pending())
}

/// For `parkline_rcu_read_lock_inline` only: the calling thread's state, or null if its sections
/// must go through the library.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_rcu_inline_state() -> *mut c_void {
    rcu::unfenced_reader()
        .map_or(core::ptr::null_mut(), |reader| core::ptr::from_ref(reader).cast_mut().cast())
}
