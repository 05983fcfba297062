//! The process's one set of callbacks, and the background thread that runs them.

use core::ffi::c_void;
use core::ptr::{self, null_mut};
use core::time::Duration;

use super::{refuse_inside_section, wait_for_readers};
use crate::classic::raw::rcu_callbacks::{Callbacks, Head};
use crate::classic::signal::without_signals;
use crate::sys::{Errno, keeping_errno};

/// How long callbacks gather, so that one grace period serves many.
const BATCH_TIME: Duration = Duration::from_millis(10);

static CALLBACKS: Callbacks = Callbacks::new();

/// # Safety
/// `head` must be initialized, and left alone until its callback runs, on any thread.
pub unsafe fn enqueue(head: *mut Head) {
    // SAFETY: the caller's promise.
    unsafe { CALLBACKS.push(head, || without_signals(|| keeping_errno(start_worker))) };
}

/// [`Callbacks::run_pending`]. It also fails with `EDEADLK` in a section.
pub fn run_pending() -> Result<(), Errno> {
    refuse_inside_section()?;
    CALLBACKS.run_pending(wait_for_readers)
}

/// The thread inherits the caller's signal mask.
fn start_worker() -> bool {
    let mut worker = 0;
    // SAFETY: `work` ignores its argument.
    let started = unsafe { libc::pthread_create(&mut worker, ptr::null(), work, null_mut()) } == 0;
    if started {
        // SAFETY: the new thread is joinable.
        unsafe { libc::pthread_detach(worker) };
    }
    started
}

extern "C" fn work(_: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a C string of under 16 bytes.
    unsafe { libc::pthread_setname_np(libc::pthread_self(), c"parkline-rcu".as_ptr()) };
    CALLBACKS.work(|| std::thread::sleep(BATCH_TIME), wait_for_readers);
    null_mut()
}
