//! The bounded buffer.

use core::ffi::{c_int, c_void};

use libc::{clockid_t, timespec};

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Release};
use crate::classic::raw::ring::{Patience, Ring, SHARED_FORMAT};
use crate::ffi::support::{self, error_number};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::futex::Scope;

/// The head of a bounded first-in, first-out buffer. The items follow it, so allocate
/// `parkline_buffer_size` bytes. It owns no resources: free it once no thread is in a call on it.
#[repr(C)]
pub struct parkline_buffer_t {
    opaque: [u64; 32],
}

#[repr(C)]
struct Head {
    ring: Ring,
    item_size: usize,
    /// `SHARED_FORMAT` once the rest of a process-shared buffer is whole.
    ready: AtomicU64,
}

unsafe fn head<'a>(buffer: *const parkline_buffer_t) -> &'a Head {
    // SAFETY: the caller passes an initialized buffer.
    unsafe { support::state(buffer) }
}

/// Checks that `size` bytes at `buffer` can be a buffer of that shape.
fn fits(buffer: *const parkline_buffer_t, size: usize, capacity: usize, item_size: usize) -> bool {
    let needed = parkline_buffer_size(capacity, item_size);
    !buffer.is_null() && buffer.is_aligned() && needed != 0 && size >= needed
}

/// # Safety
/// `buffer` must be initialized, and `item` null or readable for an item.
unsafe fn put(
    buffer: *mut parkline_buffer_t,
    item: *const c_void,
    patience: Result<Patience, Errno>,
) -> c_int {
    // SAFETY: the caller's promise; the ring gives this thread a slot within the capacity.
    error_number(patience.and_then(|patience| unsafe {
        let (Head { ring, item_size, .. }, slots) = parts(buffer, item)?;
        ring.put(patience, |slot| slots.byte_add(slot * item_size).copy_from(item, *item_size))
    }))
}

/// # Safety
/// `buffer` must be initialized, and `item` null or writable for an item.
unsafe fn take(
    buffer: *mut parkline_buffer_t,
    item: *mut c_void,
    patience: Result<Patience, Errno>,
) -> c_int {
    // SAFETY: the caller's promise; the ring gives this thread a slot within the capacity.
    error_number(patience.and_then(|patience| unsafe {
        let (Head { ring, item_size, .. }, slots) = parts(buffer, item)?;
        ring.take(patience, |slot| slots.byte_add(slot * item_size).copy_to(item, *item_size))
    }))
}

/// The head and the first slot, or `EINVAL` for a null item.
unsafe fn parts<'a>(
    buffer: *mut parkline_buffer_t,
    item: *const c_void,
) -> Result<(&'a Head, *mut c_void), Errno> {
    // SAFETY: the caller passes a buffer, whose slots follow its head.
    unsafe {
        if item.is_null() { Err(libc::EINVAL) } else { Ok((head(buffer), buffer.add(1).cast())) }
    }
}

/// # Safety
/// `time` must be null or readable, and the frames up to the C caller must own nothing.
unsafe fn until(clock: clockid_t, time: *const timespec) -> Result<Patience, Errno> {
    // SAFETY: the caller's promise.
    unsafe { Ok(Patience::Until(Some(support::deadline(clock, time)?), Cancel::point())) }
}

/// The bytes that a buffer of `capacity` items needs. 0 if either argument is 0 or it is too large.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_buffer_size(capacity: usize, item_size: usize) -> usize {
    match capacity.checked_mul(item_size) {
        Some(slots) if slots > 0 && slots <= isize::MAX as usize / 2 => {
            size_of::<parkline_buffer_t>() + slots
        }
        _ => 0,
    }
}

/// Makes an empty buffer in `size` bytes, aligned to 8. With `PARKLINE_PROCESS_SHARED`, processes
/// may map it at any address, and one that is killed in a call holds up no other. Returns 0, or
/// `EINVAL` for a bad argument or too few bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_init(
    buffer: *mut parkline_buffer_t,
    size: usize,
    capacity: usize,
    item_size: usize,
    pshared: c_int,
) -> c_int {
    let (ring, format) = match support::scope(pshared) {
        _ if !fits(buffer, size, capacity, item_size) => return libc::EINVAL,
        Ok(Scope::Private) => (Ring::private(capacity), 0),
        Ok(Scope::Shared) => (Ring::shared(capacity), SHARED_FORMAT),
        Err(error) => return error,
    };
    // SAFETY: the caller passes `size` writable bytes.
    unsafe {
        support::initialize(buffer, Head { ring, item_size, ready: AtomicU64::new(0) });
        // Release pairs with the acquire in `parkline_buffer_check`.
        head(buffer).ready.store(format, Release);
    }
    0
}

/// Returns 0 if the `size` bytes at `buffer` hold a whole process-shared buffer of items of
/// `item_size` bytes, and otherwise `EINVAL`. It reads nothing beyond `size`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_check(
    buffer: *const parkline_buffer_t,
    size: usize,
    item_size: usize,
) -> c_int {
    if !fits(buffer, size, 1, item_size) {
        return libc::EINVAL;
    }
    // SAFETY: the head's bytes are readable, and are taken for a `Head` only once they bear its marks.
    let whole = unsafe {
        // Acquire pairs with the release in `parkline_buffer_init`.
        (*buffer.cast::<Head>()).ready.load(Acquire) == SHARED_FORMAT
            && buffer.cast::<u64>().read() == SHARED_FORMAT
            && head(buffer).item_size == item_size
            && fits(buffer, size, head(buffer).ring.capacity(), item_size)
    };
    if whole { 0 } else { libc::EINVAL }
}

/// Copies `*item` in, waiting for a free slot. A cancellation point. Returns 0, `EPIPE` if the
/// buffer is closed, or `EINVAL` if `item` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_put(
    buffer: *mut parkline_buffer_t,
    item: *const c_void,
) -> c_int {
    // SAFETY: the caller passes an initialized buffer and an item; this frame owns nothing.
    unsafe { put(buffer, item, Ok(Patience::Until(None, Cancel::point()))) }
}

/// `parkline_buffer_put`, but returns `EAGAIN` if the buffer is full, or if another thread is
/// still copying after 10 ms.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_tryput(
    buffer: *mut parkline_buffer_t,
    item: *const c_void,
) -> c_int {
    // SAFETY: the caller passes an initialized buffer and an item.
    unsafe { put(buffer, item, Ok(Patience::None)) }
}

/// `parkline_buffer_put` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_clockput(
    buffer: *mut parkline_buffer_t,
    item: *const c_void,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes a buffer, an item and a deadline; this frame owns nothing.
    unsafe { put(buffer, item, until(clock, deadline)) }
}

/// Moves the oldest item to `*item`, waiting for one. A cancellation point. Returns 0, `EPIPE` if
/// the buffer is closed and empty, or `EINVAL` if `item` is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_take(
    buffer: *mut parkline_buffer_t,
    item: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes an initialized buffer and an item; this frame owns nothing.
    unsafe { take(buffer, item, Ok(Patience::Until(None, Cancel::point()))) }
}

/// `parkline_buffer_take`, but returns `EAGAIN` if the buffer is empty, or if another thread is
/// still copying after 10 ms.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_trytake(
    buffer: *mut parkline_buffer_t,
    item: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes an initialized buffer and an item.
    unsafe { take(buffer, item, Ok(Patience::None)) }
}

/// `parkline_buffer_take` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_clocktake(
    buffer: *mut parkline_buffer_t,
    item: *mut c_void,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes a buffer, an item and a deadline; this frame owns nothing.
    unsafe { take(buffer, item, until(clock, deadline)) }
}

/// Makes every put fail, and every take once the buffer is empty, including those now waiting.
/// Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_close(buffer: *mut parkline_buffer_t) -> c_int {
    // SAFETY: the caller passes an initialized buffer.
    error_number(unsafe { head(buffer) }.ring.close())
}

/// Stores the number of items in `*count`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_buffer_count(
    buffer: *mut parkline_buffer_t,
    count: *mut usize,
) -> c_int {
    // SAFETY: the caller passes an initialized buffer and a writable integer.
    unsafe { *count = head(buffer).ring.count() };
    0
}
