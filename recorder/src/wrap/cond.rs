//! Condition variables, POSIX's and C11's.

use libc::{c_int, clockid_t, pthread_condattr_t, timespec};

use crate::object::Object;
use crate::quick;
use crate::steps::await_signal;
use crate::unwind::Caller;
use crate::wakeups::signalling;

type Cond = *mut libc::pthread_cond_t;
type Mutex = *mut libc::pthread_mutex_t;
type Wake = unsafe extern "C" fn(Cond) -> c_int;

const ALL: u32 = u32::MAX;

next! {
    fn pthread_cond_init(Cond, *const pthread_condattr_t) -> c_int;
    fn pthread_cond_destroy(Cond) -> c_int;
    fn pthread_cond_signal(Cond) -> c_int;
    fn pthread_cond_broadcast(Cond) -> c_int;
    fn pthread_cond_wait(Cond, Mutex) -> c_int;
    fn pthread_cond_timedwait(Cond, Mutex, *const timespec) -> c_int;
    fn pthread_cond_clockwait(Cond, Mutex, clockid_t, *const timespec) -> c_int;
    fn cnd_signal(Cond) -> c_int;
    fn cnd_broadcast(Cond) -> c_int;
    fn cnd_wait(Cond, Mutex) -> c_int;
    fn cnd_timedwait(Cond, Mutex, *const timespec) -> c_int;
}

/// Wakes up to `count` waiters of an initialized condvar through `next`.
#[inline(always)]
unsafe fn wake(cond: Cond, count: u32, caller: Caller, next: Wake) -> c_int {
    #[inline(never)]
    unsafe fn in_full(cond: Cond, caller: Caller, next: Wake, count: u32) -> c_int {
        signalling(cond, count, caller);
        // SAFETY: as below.
        unsafe { next(cond) }
    }
    // SAFETY: the caller passes an initialized condvar.
    unsafe {
        if quick::is_unheard(cond.addr()) { next(cond) } else { in_full(cond, caller, next, count) }
    }
}

// The first two record nothing. They keep a program of the older ABI from mixing it with the newer.
wrap! {
    fn pthread_cond_init(_; cond: Cond, attr: *const pthread_condattr_t) {
        next::pthread_cond_init()(cond, attr)
    }

    fn pthread_cond_destroy(_; cond: Cond) {
        next::pthread_cond_destroy()(cond)
    }

    fn pthread_cond_signal(caller; cond: Cond) {
        wake(cond, 1, caller, next::pthread_cond_signal())
    }

    fn cnd_signal(caller; cond: Cond) {
        wake(cond, 1, caller, next::cnd_signal())
    }

    fn pthread_cond_broadcast(caller; cond: Cond) {
        wake(cond, ALL, caller, next::pthread_cond_broadcast())
    }

    fn cnd_broadcast(caller; cond: Cond) {
        wake(cond, ALL, caller, next::cnd_broadcast())
    }

    fn pthread_cond_wait(caller; cond: Cond, mutex: Mutex) {
        let wait = || next::pthread_cond_wait()(cond, mutex);
        await_signal(cond, Object::mutex(mutex), false, caller, wait)
    }

    fn cnd_wait(caller; cond: Cond, mutex: Mutex) {
        await_signal(cond, Object::mutex(mutex), false, caller, || next::cnd_wait()(cond, mutex))
    }

    fn pthread_cond_timedwait(caller; cond: Cond, mutex: Mutex, time: *const timespec) {
        let wait = || next::pthread_cond_timedwait()(cond, mutex, time);
        await_signal(cond, Object::mutex(mutex), true, caller, wait)
    }

    fn cnd_timedwait(caller; cond: Cond, mutex: Mutex, time: *const timespec) {
        let wait = || next::cnd_timedwait()(cond, mutex, time);
        await_signal(cond, Object::mutex(mutex), true, caller, wait)
    }

    fn pthread_cond_clockwait(caller; cond: Cond, mutex: Mutex, clock: clockid_t, time: *const timespec) {
        let wait = || next::pthread_cond_clockwait()(cond, mutex, clock, time);
        await_signal(cond, Object::mutex(mutex), true, caller, wait)
    }
}
