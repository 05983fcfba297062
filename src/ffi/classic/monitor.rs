//! Monitors.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use crate::classic::raw::monitor::{Condition, Discipline, Monitor};
use crate::ffi::support::{self, error_number, state};
use crate::sys::cancel::Cancel;

/// The signaller stays inside. The waiter re-enters later, perhaps without a signal, and must test
/// its condition again.
pub const PARKLINE_MONITOR_SIGNAL_AND_CONTINUE: c_int = 0;
/// Hoare's discipline: the longest waiter runs at once. The signaller resumes when the monitor is
/// next free, ahead of threads at the door.
pub const PARKLINE_MONITOR_SIGNAL_AND_WAIT: c_int = 1;

/// A monitor for the threads of one process. All-zero bytes are a signal-and-continue monitor.
#[repr(C)]
pub struct parkline_monitor_t {
    opaque: [u64; 12],
}

/// A condition that threads wait for inside one monitor. All-zero bytes are a valid one.
#[repr(C)]
pub struct parkline_monitor_cond_t {
    opaque: [u64; 12],
}

unsafe fn raw<'a>(monitor: *mut parkline_monitor_t) -> &'a Monitor {
    // SAFETY: the caller passes an initialized monitor.
    unsafe { state(monitor) }
}

/// Initializes a monitor with a `PARKLINE_MONITOR_*` discipline. Returns 0, or `EINVAL` for any
/// other.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_init(
    monitor: *mut parkline_monitor_t,
    discipline: c_int,
) -> c_int {
    let discipline = match discipline {
        PARKLINE_MONITOR_SIGNAL_AND_CONTINUE => Discipline::SignalAndContinue,
        PARKLINE_MONITOR_SIGNAL_AND_WAIT => Discipline::SignalAndWait,
        _ => return libc::EINVAL,
    };
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(monitor, Monitor::new(discipline)) };
    0
}

/// Ends the life of a monitor that no thread uses. Returns 0, or `EBUSY` if one is inside.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_destroy(monitor: *mut parkline_monitor_t) -> c_int {
    // SAFETY: the caller passes an initialized monitor.
    if unsafe { raw(monitor) }.is_occupied() { libc::EBUSY } else { 0 }
}

/// Waits until the monitor is free, and enters. Returns 0, or `EDEADLK` if the caller is inside.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_enter(monitor: *mut parkline_monitor_t) -> c_int {
    // SAFETY: the caller passes an initialized monitor.
    error_number(unsafe { raw(monitor) }.enter(None))
}

/// Enters if the monitor is free. Returns 0 or `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_tryenter(monitor: *mut parkline_monitor_t) -> c_int {
    // SAFETY: the caller passes an initialized monitor.
    if unsafe { raw(monitor) }.try_enter() { 0 } else { libc::EBUSY }
}

/// `parkline_monitor_enter` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_clockenter(
    monitor: *mut parkline_monitor_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized monitor and a deadline.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|deadline| raw(monitor).enter(Some(deadline)))
    })
}

/// Leaves the monitor. Returns 0, or `EPERM` if the caller is not inside.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_leave(monitor: *mut parkline_monitor_t) -> c_int {
    // SAFETY: the caller passes an initialized monitor.
    error_number(unsafe { raw(monitor) }.leave())
}

/// Initializes a condition. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_cond_init(cond: *mut parkline_monitor_cond_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(cond, Condition::new()) };
    0
}

/// Ends the life of a condition that no thread waits for; signalled ones may still be on their way.
/// Returns 0, or under signal-and-wait `EBUSY` if one waits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_cond_destroy(
    cond: *mut parkline_monitor_cond_t,
) -> c_int {
    // SAFETY: the caller passes an initialized condition.
    error_number(unsafe { state::<Condition, _>(cond) }.retire())
}

/// Leaves the monitor until `cond` is signalled. A cancellation point, whose handlers run inside.
/// Returns 0, `EPERM` if the caller is not inside, or under signal-and-wait `EINVAL` if another
/// monitor's threads wait for `cond`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_wait(
    monitor: *mut parkline_monitor_t,
    cond: *mut parkline_monitor_cond_t,
) -> c_int {
    // SAFETY: the caller passes initialized objects; this frame owns nothing.
    error_number(unsafe { raw(monitor).wait(state(cond), None, Cancel::point()) })
}

/// `parkline_monitor_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline. The caller is inside again
/// either way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_clockwait(
    monitor: *mut parkline_monitor_t,
    cond: *mut parkline_monitor_cond_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes initialized objects and a deadline; this frame owns nothing.
    error_number(unsafe {
        support::deadline(clock, deadline)
            .and_then(|deadline| raw(monitor).wait(state(cond), Some(deadline), Cancel::point()))
    })
}

/// Resumes a thread that waits for `cond`, if any does. Fails as `parkline_monitor_wait` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_signal(
    monitor: *mut parkline_monitor_t,
    cond: *mut parkline_monitor_cond_t,
) -> c_int {
    // SAFETY: the caller passes initialized objects.
    error_number(unsafe { raw(monitor).signal(state(cond)) })
}

/// Resumes every thread that waits for `cond`. Returns 0, `EPERM` if the caller is not inside, or
/// `ENOTSUP` under signal-and-wait, where each waiter signals the next instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_monitor_broadcast(
    monitor: *mut parkline_monitor_t,
    cond: *mut parkline_monitor_cond_t,
) -> c_int {
    // SAFETY: the caller passes initialized objects.
    error_number(unsafe { raw(monitor).broadcast(state(cond)) })
}
