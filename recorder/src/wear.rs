//! Tells a new mutex from the old one at its address, when no call has made or destroyed either, as
//! with a `std::mutex` on the stack. The recorder marks each mutex, and a new one lacks the mark.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::pthread_mutex_t;
use parkline_trace::Kind;

use crate::object::{Object, is_ordinary};

/// A link of the robust list, which neither glibc nor parkline uses in an ordinary mutex.
const MARK_OFFSET: usize = 32;

/// Whether the lock has not been seen before, if it has room for a mark.
///
/// # Safety
/// The caller must hold the object.
pub unsafe fn is_first_hold(object: Object) -> Option<bool> {
    let mutex = object.address as *mut pthread_mutex_t;
    // SAFETY: a mutex that is held is there, and the offset is that of one of its words.
    unsafe {
        (object.kind == Kind::Mutex && is_ordinary(mutex))
            .then(|| AtomicU32::from_ptr(mutex.byte_add(MARK_OFFSET).cast()).swap(1, Relaxed) == 0)
    }
}
