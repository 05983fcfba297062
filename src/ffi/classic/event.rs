//! Events.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::{gate, pass, pass_by, try_pass};
use crate::classic::raw::gate::{Gate, Kind};
use crate::ffi::support::{self, error_number};

/// Setting the event releases the longest waiter, or else the next thread to wait.
pub const PARKLINE_EVENT_AUTO_RESET: c_int = 0;
/// Setting the event releases every waiter, and it stays set until it is reset.
pub const PARKLINE_EVENT_MANUAL_RESET: c_int = 1;

/// A flag that threads can wait for, as on Windows. All-zero bytes are a clear auto-reset event. It
/// is private to a process, and not for signal handlers.
#[repr(C)]
pub struct parkline_event_t {
    opaque: [u64; 8],
}

/// Initializes an event of a `PARKLINE_EVENT_*` kind. Returns 0, or `EINVAL` for any other kind.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_init(
    event: *mut parkline_event_t,
    kind: c_int,
    set: c_int,
) -> c_int {
    let set = set != 0;
    let kind = match kind {
        PARKLINE_EVENT_AUTO_RESET => Kind::Binary,
        PARKLINE_EVENT_MANUAL_RESET => Kind::Latch,
        _ => return libc::EINVAL,
    };
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(event, Gate::new(kind, set.into())) };
    0
}

/// Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the event may be freed, even
/// while the threads that it released are on their way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_destroy(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event.
    error_number(unsafe { gate(event) }.retire())
}

/// Waits until the event is set, and clears it if it is auto-reset. Signals do not interrupt it. A
/// cancellation point. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_wait(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event; this frame owns nothing.
    unsafe { pass(event) }
}

/// `parkline_event_wait`, but returns `EAGAIN` instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_trywait(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event.
    unsafe { try_pass(event) }
}

/// `parkline_event_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_clockwait(
    event: *mut parkline_event_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized event and a deadline; this frame owns nothing.
    unsafe { pass_by(event, clock, deadline) }
}

/// Sets the event. The threads that this releases stay released if a reset follows. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_set(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event.
    error_number(unsafe { gate(event) }.open())
}

/// Clears the event. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_reset(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event.
    unsafe { gate(event) }.close();
    0
}

/// Whether the event is set. It does not clear it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_event_is_set(event: *mut parkline_event_t) -> c_int {
    // SAFETY: the caller passes an initialized event.
    c_int::from(unsafe { gate(event) }.value() != 0)
}
