//! Atomic integers and barriers. `atomic.h` derives the kernel's family of names from these.

use core::ffi::c_int;

use crate::arch::Ordering;
use crate::classic::{AtomicInt, fence};
use crate::ffi::support;

/// As if with `parkline_mb` on each side. Any unknown order means this too.
pub const PARKLINE_ORDER_FULL: c_int = 0;
/// Atomic, and nothing more.
pub const PARKLINE_ORDER_RELAXED: c_int = 1;
/// Later accesses stay after it.
pub const PARKLINE_ORDER_ACQUIRE: c_int = 2;
/// Earlier accesses stay before it.
pub const PARKLINE_ORDER_RELEASE: c_int = 3;

/// An atomic `int` whose arithmetic wraps. It works in shared memory and in signal handlers.
#[repr(C)]
pub struct parkline_atomic_t {
    opaque: c_int,
}

unsafe fn integer<'a>(atomic: *const parkline_atomic_t) -> &'a AtomicInt {
    // SAFETY: the caller passes a live atomic.
    unsafe { support::state(atomic) }
}

fn ordering(order: c_int) -> Ordering {
    match order {
        PARKLINE_ORDER_RELAXED => Ordering::Relaxed,
        PARKLINE_ORDER_ACQUIRE => Ordering::Acquire,
        PARKLINE_ORDER_RELEASE => Ordering::Release,
        _ => Ordering::SeqCst,
    }
}

/// The value, with no ordering.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_read(atomic: *const parkline_atomic_t) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.read()
}

/// The value. Later accesses stay after this one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_read_acquire(atomic: *const parkline_atomic_t) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.read_acquire()
}

/// Stores `value`, with no ordering.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_set(atomic: *mut parkline_atomic_t, value: c_int) {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.set(value);
}

/// Stores `value`. Earlier accesses stay before this one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_set_release(atomic: *mut parkline_atomic_t, value: c_int) {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.set_release(value);
}

/// Adds `value` with a `PARKLINE_ORDER_*`, and returns the old value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_fetch_add_explicit(
    atomic: *mut parkline_atomic_t,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.fetch_add(value, ordering(order))
}

/// Keeps only the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_fetch_and_explicit(
    atomic: *mut parkline_atomic_t,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.fetch_and(value, ordering(order))
}

/// Sets the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_fetch_or_explicit(
    atomic: *mut parkline_atomic_t,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.fetch_or(value, ordering(order))
}

/// Flips the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_fetch_xor_explicit(
    atomic: *mut parkline_atomic_t,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.fetch_xor(value, ordering(order))
}

/// Stores `value` with a `PARKLINE_ORDER_*`, and returns the old value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_xchg_explicit(
    atomic: *mut parkline_atomic_t,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.exchange(value, ordering(order))
}

/// Stores `value` if the atomic holds `expected`, and returns what it held. A failure orders
/// nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_atomic_cmpxchg_explicit(
    atomic: *mut parkline_atomic_t,
    expected: c_int,
    value: c_int,
    order: c_int,
) -> c_int {
    // SAFETY: the caller passes a live atomic.
    unsafe { integer(atomic) }.compare_and_swap(expected, value, ordering(order))
}

/// A full barrier: every earlier access happens before every later one.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_mb() {
    fence(Ordering::SeqCst);
}

/// A read barrier: earlier loads happen before later accesses.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_rmb() {
    fence(Ordering::Acquire);
}

/// A write barrier: earlier accesses happen before later stores.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_wmb() {
    fence(Ordering::Release);
}
