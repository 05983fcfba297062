//! C11's mutexes and condvars. glibc's reach the pthread objects without the PLT, so they are
//! replaced together with them.

use libc::{c_int, pthread_cond_t, pthread_mutex_t, timespec};
use parkline::raw::posix_mutex::{NORMAL, RECURSIVE};
use parkline::sys::clock::Clock;

use crate::cond::{AnyCond, Until};
use crate::mutex::AnyMutex;

const THRD_SUCCESS: c_int = 0;
const THRD_BUSY: c_int = 1;
const THRD_ERROR: c_int = 2;
const THRD_TIMEDOUT: c_int = 4;
const MTX_RECURSIVE: c_int = 1;
const MTX_TIMED: c_int = 2;

#[inline(always)]
fn status(error: c_int) -> c_int {
    match error {
        0 => THRD_SUCCESS,
        libc::EBUSY => THRD_BUSY,
        libc::ETIMEDOUT => THRD_TIMEDOUT,
        _ => THRD_ERROR,
    }
}

// The `destroy` functions return `void`, so their callers ignore the result.
export! {
    fn mtx_init(mutex: *mut pthread_mutex_t, flags: c_int) {
        let recursive = flags & !MTX_TIMED == MTX_RECURSIVE;
        AnyMutex::initialize(mutex, if recursive { RECURSIVE } else { NORMAL });
        THRD_SUCCESS
    }

    fn mtx_destroy(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).destroy()
    }

    fn mtx_lock(mutex: *mut pthread_mutex_t) {
        status(AnyMutex::new(mutex).lock())
    }

    fn mtx_trylock(mutex: *mut pthread_mutex_t) {
        status(AnyMutex::new(mutex).try_lock())
    }

    fn mtx_timedlock(mutex: *mut pthread_mutex_t, time: *const timespec) {
        status(AnyMutex::new(mutex).lock_until(libc::CLOCK_REALTIME, time))
    }

    fn mtx_unlock(mutex: *mut pthread_mutex_t) {
        status(AnyMutex::new(mutex).unlock())
    }

    fn cnd_init(cond: *mut pthread_cond_t) {
        AnyCond::initialize(cond, Clock::Realtime);
        THRD_SUCCESS
    }

    fn cnd_destroy(cond: *mut pthread_cond_t) {
        AnyCond::new(cond).destroy()
    }

    fn cnd_signal(cond: *mut pthread_cond_t) {
        status(AnyCond::new(cond).signal())
    }

    fn cnd_broadcast(cond: *mut pthread_cond_t) {
        status(AnyCond::new(cond).broadcast())
    }

    fn cnd_wait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t) {
        status(AnyCond::new(cond).wait(AnyMutex::new(mutex), Until::Signalled))
    }

    fn cnd_timedwait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, time: *const timespec) {
        status(AnyCond::new(cond).wait(AnyMutex::new(mutex), Until::Time(time)))
    }
}
