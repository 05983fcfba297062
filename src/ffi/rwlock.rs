//! The reader-writer lock.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::PARKLINE_PROCESS_PRIVATE;
use super::support::{self, error_number};
use crate::raw::rwlock::{Kind, RwLock};
use crate::sys::Errno;

/// Readers pass waiting writers, so read holds may nest. Writers can starve. This is the default.
pub const PARKLINE_RWLOCK_PREFER_READER_NP: c_int = 0;
/// The same as `PARKLINE_RWLOCK_PREFER_READER_NP`, as in glibc.
pub const PARKLINE_RWLOCK_PREFER_WRITER_NP: c_int = 1;
/// Readers wait while a writer does, so a nested read hold may deadlock. Readers can starve.
pub const PARKLINE_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP: c_int = 2;
/// All waiting readers alternate with one writer, so neither side starves. A nested read hold may
/// deadlock.
pub const PARKLINE_RWLOCK_PHASE_FAIR: c_int = 3;

/// A reader-writer lock. All-zero bytes are a free, process-private lock that prefers readers.
#[repr(C)]
pub struct parkline_rwlock_t {
    opaque: [u64; 6],
    opaque_kind: c_int,
    reserved: [u32; 3],
}

/// The attributes of a reader-writer lock. Use the functions, not the fields.
#[repr(C)]
pub struct parkline_rwlockattr_t {
    kind: c_int,
    pshared: c_int,
    reserved: [u32; 2],
}

unsafe fn rwlock<'a>(lock: *mut parkline_rwlock_t) -> &'a RwLock {
    // SAFETY: the caller passes an initialized lock.
    unsafe { support::state(lock) }
}

/// Initializes a lock, with the defaults if `attr` is null. Returns 0, or `EINVAL` for bad
/// attributes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_init(
    lock: *mut parkline_rwlock_t,
    attr: *const parkline_rwlockattr_t,
) -> c_int {
    let defaults = (PARKLINE_RWLOCK_PREFER_READER_NP, PARKLINE_PROCESS_PRIVATE);
    // SAFETY: the caller passes null or readable attributes.
    let (kind, pshared) =
        unsafe { attr.as_ref() }.map_or(defaults, |attr| (attr.kind, attr.pshared));
    error_number(checked_kind(kind).and_then(|kind| {
        let state = RwLock::new(kind, support::scope(pshared)?);
        // SAFETY: the caller passes writable memory.
        unsafe { support::initialize(lock, state) };
        Ok(())
    }))
}

fn checked_kind(kind: c_int) -> Result<Kind, Errno> {
    let known = (PARKLINE_RWLOCK_PREFER_READER_NP..=PARKLINE_RWLOCK_PHASE_FAIR).contains(&kind);
    known.then(|| Kind::from_number(kind as u32)).ok_or(libc::EINVAL)
}

/// Ends the life of a lock that nobody uses. It owns no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_destroy(lock: *mut parkline_rwlock_t) -> c_int {
    let _ = lock;
    0
}

/// Takes a read hold. Returns 0, `EDEADLK` if the caller holds the lock for writing, or `EAGAIN` if
/// it has over eight million read holds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_rdlock(lock: *mut parkline_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { rwlock(lock) }.read(None))
}

/// Takes a read hold if that needs no wait. Returns 0, `EBUSY` or `EAGAIN`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_tryrdlock(lock: *mut parkline_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { rwlock(lock) }.try_read())
}

/// `parkline_rwlock_clockrdlock` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_timedrdlock(
    lock: *mut parkline_rwlock_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_rwlock_clockrdlock(lock, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_rwlock_rdlock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_clockrdlock(
    lock: *mut parkline_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized lock and a deadline.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|time| rwlock(lock).read(Some(time)))
    })
}

/// Takes the write hold. Returns 0, or `EDEADLK` if the caller has it already.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_wrlock(lock: *mut parkline_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { rwlock(lock) }.write(None))
}

/// Takes the write hold if the lock is free. Returns 0 or `EBUSY`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_trywrlock(lock: *mut parkline_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    if unsafe { rwlock(lock) }.try_write() { 0 } else { libc::EBUSY }
}

/// `parkline_rwlock_clockwrlock` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_timedwrlock(
    lock: *mut parkline_rwlock_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_rwlock_clockwrlock(lock, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_rwlock_wrlock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_clockwrlock(
    lock: *mut parkline_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an initialized lock and a deadline.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|time| rwlock(lock).write(Some(time)))
    })
}

/// Releases the caller's read or write hold. Returns 0, `EPERM` if another thread holds the lock
/// for writing, or `EINVAL` if nobody holds it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlock_unlock(lock: *mut parkline_rwlock_t) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { rwlock(lock) }.unlock())
}

/// Initializes attributes to the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_init(attr: *mut parkline_rwlockattr_t) -> c_int {
    // SAFETY: the caller passes writable memory.
    unsafe { attr.write_bytes(0, 1) };
    0
}

/// Ends the life of attributes. They own no resources. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_destroy(attr: *mut parkline_rwlockattr_t) -> c_int {
    let _ = attr;
    0
}

/// Stores `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED` in `*pshared`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_getpshared(
    attr: *const parkline_rwlockattr_t,
    pshared: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes and a writable integer.
    unsafe { *pshared = (*attr).pshared };
    0
}

/// Sets whether other processes may use the object. Returns 0, or `EINVAL` unless `pshared` is
/// `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_setpshared(
    attr: *mut parkline_rwlockattr_t,
    pshared: c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes.
    error_number(support::scope(pshared).map(|_| unsafe { (*attr).pshared = pshared }))
}

/// Stores the kind of lock in `*kind`. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_getkind_np(
    attr: *const parkline_rwlockattr_t,
    kind: *mut c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes and a writable integer.
    unsafe { *kind = (*attr).kind };
    0
}

/// Sets the kind of lock: a `PARKLINE_RWLOCK_PREFER_*` or `PARKLINE_RWLOCK_PHASE_FAIR`.
/// Returns 0 or `EINVAL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_rwlockattr_setkind_np(
    attr: *mut parkline_rwlockattr_t,
    kind: c_int,
) -> c_int {
    // SAFETY: the caller passes initialized attributes.
    error_number(checked_kind(kind).map(|_| unsafe { (*attr).kind = kind }))
}
