//! Condition variables, POSIX's and C11's.

use libc::{c_int, clockid_t, pthread_condattr_t, timespec};

use crate::object::Object;
use crate::quick;
use crate::steps::await_signal;
use crate::wakeups::signalling;

type Cond = *mut libc::pthread_cond_t;
type Mutex = *mut libc::pthread_mutex_t;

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

// The first two record nothing. They keep a program of the older ABI from mixing it with the newer.
wrap! {
    fn pthread_cond_init(_; cond: Cond, attr: *const pthread_condattr_t) {
        next::pthread_cond_init()(cond, attr)
    }

    fn pthread_cond_destroy(_; cond: Cond) {
        next::pthread_cond_destroy()(cond)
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

wrap! {
    fn pthread_cond_signal(caller; cond: Cond) unless (quick::is_unheard) {
        signalling(cond, 1, caller);
        next::pthread_cond_signal()(cond)
    }

    fn cnd_signal(caller; cond: Cond) unless (quick::is_unheard) {
        signalling(cond, 1, caller);
        next::cnd_signal()(cond)
    }

    fn pthread_cond_broadcast(caller; cond: Cond) unless (quick::is_unheard) {
        signalling(cond, ALL, caller);
        next::pthread_cond_broadcast()(cond)
    }

    fn cnd_broadcast(caller; cond: Cond) unless (quick::is_unheard) {
        signalling(cond, ALL, caller);
        next::cnd_broadcast()(cond)
    }
}
