//! The classical toolbox.

pub mod atomic;
pub mod buffer;
pub mod event;
pub mod monitor;
pub mod rcu;
pub mod semaphore;
pub mod signal;
pub mod teaching;

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::support::{self, error_number};
use crate::classic::raw::gate::Gate;
use crate::sys::cancel::Cancel;

// Semaphores and events are all gates. Each of these needs an initialized one at `object`, and
// those that wait need a caller whose frame owns nothing.

unsafe fn gate<'a, Object>(object: *mut Object) -> &'a Gate {
    // SAFETY: the caller's promise.
    unsafe { support::state(object) }
}

unsafe fn pass<Object>(object: *mut Object) -> c_int {
    // SAFETY: the caller's promise.
    error_number(unsafe { gate(object).pass(None, Cancel::point()) })
}

unsafe fn try_pass<Object>(object: *mut Object) -> c_int {
    // SAFETY: the caller's promise.
    if unsafe { gate(object) }.try_pass() { 0 } else { libc::EAGAIN }
}

unsafe fn pass_by<Object>(object: *mut Object, clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the caller's promise; `time` is null or readable.
    error_number(unsafe {
        support::deadline(clock, time)
            .and_then(|deadline| gate(object).pass(Some(deadline), Cancel::point()))
    })
}
