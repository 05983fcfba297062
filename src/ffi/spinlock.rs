//! The spinlock.

use core::ffi::c_int;

use super::support::{self, error_number};
use crate::raw::spinlock::SpinLock;

/// A lock for very short sections. A waiter spins for a few microseconds and then sleeps, so it
/// cannot keep a preempted holder off the processor. It is not fair and not recursive.
#[repr(C)]
pub struct parkline_spinlock_t {
    opaque: [u64; 2],
}

unsafe fn spinlock<'a>(lock: *mut parkline_spinlock_t) -> &'a SpinLock {
    // SAFETY: the caller passes an initialized lock.
    unsafe { support::state(lock) }
}

/// Initializes a spinlock. Returns 0, or `EINVAL` unless `pshared` is `PARKLINE_PROCESS_PRIVATE`
/// or `PARKLINE_PROCESS_SHARED`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_spin_init(
    lock: *mut parkline_spinlock_t,
    pshared: c_int,
) -> c_int {
    // SAFETY: the caller passes writable memory.
    let initialize = |scope| unsafe { support::initialize(lock, SpinLock::new(scope)) };
    error_number(support::scope(pshared).map(initialize))
}

/// Ends the life of a spinlock. It owns no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_spin_destroy(lock: *mut parkline_spinlock_t) -> c_int {
    let _ = lock;
    0
}

/// Takes the lock. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_spin_lock(lock: *mut parkline_spinlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe { spinlock(lock) }.lock();
    0
}

/// Takes the lock if it is free. Returns 0 or `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_spin_trylock(lock: *mut parkline_spinlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    if unsafe { spinlock(lock) }.try_lock() { 0 } else { libc::EBUSY }
}

/// Frees the lock. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_spin_unlock(lock: *mut parkline_spinlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe { spinlock(lock) }.unlock();
    0
}
