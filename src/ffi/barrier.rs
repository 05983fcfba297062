//! The barrier.

use core::ffi::{c_int, c_uint};

use super::PARKLINE_PROCESS_PRIVATE;
use super::support::{self, error_number};
use crate::raw::barrier::Barrier;

/// What `parkline_barrier_wait` returns to one thread of each round.
pub const PARKLINE_BARRIER_SERIAL_THREAD: c_int = -1;

/// A reusable meeting point for a fixed number of threads.
#[repr(C)]
pub struct parkline_barrier_t {
    opaque: [u64; 6],
}

/// The attributes of a barrier. Use the functions, not the fields.
#[repr(C)]
pub struct parkline_barrierattr_t {
    pshared: c_int,
    reserved: u32,
}

/// Initializes a barrier for `count` threads, with the defaults if `attr` is null. Returns 0, or
/// `EINVAL` for bad attributes or a count that is 0, or `INT_MAX` or more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrier_init(
    barrier: *mut parkline_barrier_t,
    attr: *const parkline_barrierattr_t,
    count: c_uint,
) -> c_int {
    // SAFETY: the caller passes null or readable attributes.
    let pshared = unsafe { attr.as_ref() }.map_or(PARKLINE_PROCESS_PRIVATE, |attr| attr.pshared);
    let state = support::scope(pshared).and_then(|scope| Barrier::checked(count, scope));
    // SAFETY: the caller passes writable memory.
    error_number(state.map(|state| unsafe { support::initialize(barrier, state) }))
}

/// Ends the life of a barrier. Any thread may call this as soon as its own wait has returned, and
/// then free the memory. Returns 0, or `EBUSY` if threads are waiting for a round to fill.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrier_destroy(barrier: *mut parkline_barrier_t) -> c_int {
    // SAFETY: the caller passes an initialized barrier.
    error_number(unsafe { support::state::<Barrier, _>(barrier) }.retire())
}

/// Waits until the barrier's count of threads have arrived. Returns
/// `PARKLINE_BARRIER_SERIAL_THREAD` to one of them and 0 to the rest.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrier_wait(barrier: *mut parkline_barrier_t) -> c_int {
    // SAFETY: the caller passes an initialized barrier.
    let is_serial = unsafe { support::state::<Barrier, _>(barrier) }.wait();
    if is_serial { PARKLINE_BARRIER_SERIAL_THREAD } else { 0 }
}

/// Initializes attributes to the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrierattr_init(attr: *mut parkline_barrierattr_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { attr.write_bytes(0, 1) };
    0
}

/// Ends the life of attributes. They own no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrierattr_destroy(attr: *mut parkline_barrierattr_t) -> c_int {
    let _ = attr;
    0
}

/// Stores `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED` in `*pshared`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrierattr_getpshared(
    attr: *const parkline_barrierattr_t,
    pshared: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes and a writable integer.
    unsafe { *pshared = (*attr).pshared };
    0
}

/// Sets whether other processes may use the object. Returns 0, or `EINVAL` unless `pshared` is
/// `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_barrierattr_setpshared(
    attr: *mut parkline_barrierattr_t,
    pshared: c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes.
    error_number(support::scope(pshared).map(|_| unsafe { (*attr).pshared = pshared }))
}
