//! Reader-writer locks.

use libc::{CLOCK_REALTIME, c_int, clockid_t, pthread_rwlockattr_t, timespec};

use crate::object::Object;
use crate::quick;
use crate::steps::{self, Patience, Request};
use crate::unwind::Caller;

type Lock = *mut libc::pthread_rwlock_t;

const READ: bool = true;
const WRITE: bool = false;

next! {
    fn pthread_rwlock_init(Lock, *const pthread_rwlockattr_t) -> c_int;
    fn pthread_rwlock_destroy(Lock) -> c_int;
    fn pthread_rwlock_rdlock(Lock) -> c_int;
    fn pthread_rwlock_tryrdlock(Lock) -> c_int;
    fn pthread_rwlock_timedrdlock(Lock, *const timespec) -> c_int;
    fn pthread_rwlock_clockrdlock(Lock, clockid_t, *const timespec) -> c_int;
    fn pthread_rwlock_wrlock(Lock) -> c_int;
    fn pthread_rwlock_trywrlock(Lock) -> c_int;
    fn pthread_rwlock_timedwrlock(Lock, *const timespec) -> c_int;
    fn pthread_rwlock_clockwrlock(Lock, clockid_t, *const timespec) -> c_int;
    fn pthread_rwlock_unlock(Lock) -> c_int;
}

/// Takes an initialized lock, through `block` if it is not free.
#[inline(always)]
unsafe fn take(
    lock: Lock,
    reads: bool,
    patience: Patience,
    caller: Caller,
    block: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe {
        let object = Object::rwlock(lock);
        let may_be_quick = patience != Patience::Unclear && !object.is_shared;
        if may_be_quick && if reads { read_at_once(lock) } else { try_lock(lock, WRITE) } {
            return quick::took(object.kind, lock.addr(), reads, patience, caller);
        }
        take_in_full(lock, reads, patience, caller, block)
    }
}

#[inline(never)]
unsafe fn take_in_full(
    lock: Lock,
    reads: bool,
    patience: Patience,
    caller: Caller,
    block: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe {
        let request = Request { object: Object::rwlock(lock), reads, patience, caller };
        steps::acquire(request, || try_lock(lock, reads).then_some(0), block)
    }
}

/// A try-lock would do, but a lock that is only ever tried keeps parkline's readers on one cache line.
#[inline(always)]
unsafe fn read_at_once(lock: Lock) -> bool {
    /// Negative, so that glibc gives up without a system call.
    static PAST: timespec = timespec { tv_sec: -1, tv_nsec: 0 };
    // SAFETY: the caller passes an initialized lock.
    unsafe { next::pthread_rwlock_timedrdlock()(lock, &PAST) == 0 }
}

#[inline(always)]
unsafe fn try_lock(lock: Lock, reads: bool) -> bool {
    let next =
        if reads { next::pthread_rwlock_tryrdlock() } else { next::pthread_rwlock_trywrlock() };
    // SAFETY: the caller passes an initialized lock.
    unsafe { next(lock) == 0 }
}

wrap! {
    fn pthread_rwlock_init | __pthread_rwlock_init(_; lock: Lock, attr: *const pthread_rwlockattr_t) {
        let result = next::pthread_rwlock_init()(lock, attr);
        steps::renewing(Object::rwlock(lock));
        result
    }

    fn pthread_rwlock_destroy | __pthread_rwlock_destroy(_; lock: Lock) {
        steps::renewing(Object::rwlock(lock));
        next::pthread_rwlock_destroy()(lock)
    }

    fn pthread_rwlock_rdlock | __pthread_rwlock_rdlock(caller; lock: Lock) {
        take(lock, READ, Patience::Endless, caller, move || next::pthread_rwlock_rdlock()(lock))
    }

    fn pthread_rwlock_wrlock | __pthread_rwlock_wrlock(caller; lock: Lock) {
        take(lock, WRITE, Patience::Endless, caller, move || next::pthread_rwlock_wrlock()(lock))
    }

    fn pthread_rwlock_tryrdlock | __pthread_rwlock_tryrdlock(caller; lock: Lock) {
        steps::tried(Object::rwlock(lock), READ, caller, next::pthread_rwlock_tryrdlock()(lock))
    }

    fn pthread_rwlock_trywrlock | __pthread_rwlock_trywrlock(caller; lock: Lock) {
        steps::tried(Object::rwlock(lock), WRITE, caller, next::pthread_rwlock_trywrlock()(lock))
    }

    fn pthread_rwlock_timedrdlock(caller; lock: Lock, time: *const timespec) {
        let block = || next::pthread_rwlock_timedrdlock()(lock, time);
        take(lock, READ, Patience::until(CLOCK_REALTIME, time), caller, block)
    }

    fn pthread_rwlock_timedwrlock(caller; lock: Lock, time: *const timespec) {
        let block = || next::pthread_rwlock_timedwrlock()(lock, time);
        take(lock, WRITE, Patience::until(CLOCK_REALTIME, time), caller, block)
    }

    fn pthread_rwlock_clockrdlock(caller; lock: Lock, clock: clockid_t, time: *const timespec) {
        let block = || next::pthread_rwlock_clockrdlock()(lock, clock, time);
        take(lock, READ, Patience::until(clock, time), caller, block)
    }

    fn pthread_rwlock_clockwrlock(caller; lock: Lock, clock: clockid_t, time: *const timespec) {
        let block = || next::pthread_rwlock_clockwrlock()(lock, clock, time);
        take(lock, WRITE, Patience::until(clock, time), caller, block)
    }
}

wrap! {
    fn pthread_rwlock_unlock | __pthread_rwlock_unlock(caller; lock: Lock) unless (quick::released) {
        steps::releasing(Object::rwlock(lock), caller);
        next::pthread_rwlock_unlock()(lock)
    }
}
