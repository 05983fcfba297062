//! The queue lock.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::support::{self, error_number};
use crate::raw::qlock::QueueLock;

/// A lock that serves its waiters strictly in order of arrival, whatever their priority.
/// It is process-private and not recursive. All-zero bytes are a free lock.
#[repr(C)]
pub struct parkline_qlock_t {
    opaque: [u64; 8],
}

unsafe fn queue_lock<'a>(lock: *mut parkline_qlock_t) -> &'a QueueLock {
    // SAFETY: the caller passes an initialized lock.
    unsafe { support::state(lock) }
}

/// Initializes a queue lock, like `PARKLINE_QLOCK_INITIALIZER`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_init(lock: *mut parkline_qlock_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { support::initialize(lock, QueueLock::new()) };
    0
}

/// Ends the life of a queue lock. It owns no resources. Returns 0, or `EBUSY` if it is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_destroy(lock: *mut parkline_qlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    if unsafe { queue_lock(lock) }.is_locked() { libc::EBUSY } else { 0 }
}

/// Takes the lock, after every thread that is already waiting for it. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_lock(lock: *mut parkline_qlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { queue_lock(lock) }.lock(None))
}

/// Takes the lock if it is free, and so never ahead of a waiter. Returns 0 or `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_trylock(lock: *mut parkline_qlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    if unsafe { queue_lock(lock) }.try_lock() { 0 } else { libc::EBUSY }
}

/// `parkline_qlock_clocklock` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_timedlock(
    lock: *mut parkline_qlock_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_qlock_clocklock(lock, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_qlock_lock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Returns 0, `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_clocklock(
    lock: *mut parkline_qlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized lock and a deadline.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|time| queue_lock(lock).lock(Some(time)))
    })
}

/// Hands the lock to its oldest waiter, or frees it. Any thread may do this for the holder.
/// Returns 0, or `EPERM` if the lock is free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_qlock_unlock(lock: *mut parkline_qlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { queue_lock(lock) }.unlock())
}
