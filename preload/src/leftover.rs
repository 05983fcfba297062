//! Private objects that an earlier run left in a file, and that this one uses without initializing.
//!
//! POSIX does not allow that, but on glibc an idle object stays usable for good. A mutex, an
//! rwlock, a semaphore and a once flag need nothing here. The other kinds each have a test for bytes that this
//! process cannot have written, and are then made afresh before any thread uses them.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

use parkline::raw::fork_lock::ForkLock;

/// The word that every test reads first.
///
/// # Safety
/// `object` must be initialized, aligned, and at least that long.
#[inline(always)]
pub unsafe fn first_word<Object>(object: *mut Object) -> u64 {
    // SAFETY: the caller's promise.
    // Acquire pairs with the release in `renew`.
    unsafe { AtomicU64::from_ptr(object.cast()) }.load(Acquire)
}

/// Overwrites `object` with the state that `fresh` gives, if any. The first word comes last, so
/// other threads keep taking the object for a leftover until all is done.
///
/// # Safety
/// `object` must have room for a `State`, which must be whole words without padding.
#[cold]
#[inline(never)]
pub unsafe fn renew<State, Object>(object: *mut Object, fresh: impl FnOnce() -> Option<State>) {
    static LOCK: ForkLock = ForkLock::new();
    LOCK.with(|| {
        let Some(state) = fresh() else { return };
        for index in (0..size_of::<State>() / size_of::<u64>()).rev() {
            // SAFETY: the caller's promise.
            unsafe {
                let word = (&raw const state).cast::<u64>().add(index).read();
                // Release pairs with the acquire in `first_word`.
                AtomicU64::from_ptr(object.cast::<u64>().add(index)).store(word, Release);
            }
        }
    });
}
