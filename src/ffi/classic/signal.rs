//! Critical sections that block signals.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use crate::classic::raw::signal::{self, Section};
use crate::ffi::support::{self, error_number};

/// Blocks the calling thread's signals, except faults such as `SIGSEGV`, and returns what
/// `parkline_signals_restore` needs. Handlers still run on other threads. Safe in a signal handler.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_signals_block() -> u64 {
    signal::block()
}

/// Undoes the `parkline_signals_block` that returned `saved`. Nested pairs end in reverse order.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_signals_restore(saved: u64) {
    signal::restore(saved);
}

/// A lock for data that threads and signal handlers share, like the kernel's `spin_lock_irqsave`.
/// All-zero bytes are a free one. Its functions are safe in a signal handler.
#[repr(C)]
pub struct parkline_sigsection_t {
    opaque: [u64; 8],
}

unsafe fn raw<'a>(section: *mut parkline_sigsection_t) -> &'a Section {
    // SAFETY: the caller passes an initialized section.
    unsafe { support::state(section) }
}

/// Initializes a section, which owns no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sigsection_init(section: *mut parkline_sigsection_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(section, Section::new()) };
    0
}

/// Blocks signals as `parkline_signals_block` does, then waits for the section and enters. Returns
/// 0, or `EDEADLK` if the caller is inside. A failure leaves the signal mask as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sigsection_enter(section: *mut parkline_sigsection_t) -> c_int {
    // SAFETY: the caller passes an initialized section.
    error_number(unsafe { raw(section) }.enter(None))
}

/// `parkline_sigsection_enter`, but returns `EBUSY` unless the section is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sigsection_tryenter(
    section: *mut parkline_sigsection_t,
) -> c_int {
    // SAFETY: the caller passes an initialized section.
    error_number(unsafe { raw(section) }.try_enter())
}

/// `parkline_sigsection_enter` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sigsection_clockenter(
    section: *mut parkline_sigsection_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized section and a deadline.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|deadline| raw(section).enter(Some(deadline)))
    })
}

/// Leaves, and restores the signal mask. Nested sections must be left in reverse order. Returns 0,
/// or `EPERM` if the caller is not inside.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sigsection_leave(section: *mut parkline_sigsection_t) -> c_int {
    // SAFETY: the caller passes an initialized section.
    error_number(unsafe { raw(section) }.leave())
}
