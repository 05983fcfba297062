//! The reader-writer lock's operations while a profile is recorded.

use libc::{c_int, clockid_t, pthread_rwlock_t, timespec};
use parkline::raw::rwlock::KIND_OFFSET;

use super::{Kind, Object, Request, SEEN};
use crate::rwlock::{self, Access, ours};

#[inline(always)]
unsafe fn object(lock: *mut pthread_rwlock_t) -> Object {
    // SAFETY: the caller passes an initialized lock, and both formats have the kind there.
    let (is_shared, kind) =
        unsafe { (ours(lock).is_none(), lock.byte_add(KIND_OFFSET).cast::<u32>().read_volatile()) };
    // Unknown kinds count as the default one, so only that one can be marked.
    let spare_word = (!is_shared && kind & !SEEN == 0).then_some(KIND_OFFSET);
    Object { spare_word, ..Object::new(Kind::RwLock, lock, is_shared) }
}

#[inline(never)]
pub unsafe fn lock(
    lock: *mut pthread_rwlock_t,
    access: Access,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized lock, and null or a readable time.
    unsafe {
        let block = || rwlock::lock_unrecorded(lock, access, clock, time);
        if rwlock::deadline(clock, time).is_err() {
            return block();
        }
        let request = Request { reads: access == Access::Read, insists: time.is_null() };
        super::acquire(object(lock), request, || rwlock::try_lock_unrecorded(lock, access), block)
    }
}

#[inline(never)]
pub unsafe fn try_lock(lock: *mut pthread_rwlock_t, access: Access) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe {
        let error = rwlock::try_lock_unrecorded(lock, access);
        super::tried(object(lock), access == Access::Read, error)
    }
}

#[inline(never)]
pub unsafe fn unlock(lock: *mut pthread_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe {
        super::releasing(object(lock));
        rwlock::unlock_unrecorded(lock)
    }
}

/// Passes on the result of `pthread_rwlock_init`.
pub unsafe fn initialized(lock: *mut pthread_rwlock_t, error: c_int) -> c_int {
    if error == 0 && super::is_on() {
        // SAFETY: it has just been initialized.
        super::initialized(unsafe { object(lock) });
    }
    error
}
