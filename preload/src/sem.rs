//! The sem functions. parkline's semaphore has glibc's format, so nothing is forwarded.

use libc::{c_char, c_int, c_uint, clockid_t, mode_t, sem_t, timespec};
use parkline::ffi::support::{self, minus_one};
use parkline::ffi::{named_sem, sem};
use parkline::raw::named_semaphore::Accept;
use parkline::raw::semaphore::Semaphore;
use parkline::sys::cancel::Cancel;
use parkline::sys::clock::Deadline;

/// Every blocking wait. A cancellation point: the frames above must own nothing.
#[inline(always)]
unsafe fn wait(sem: *mut sem_t, deadline: Option<Deadline>) -> c_int {
    // SAFETY: the caller passes an initialized semaphore, and its frames own nothing.
    minus_one(unsafe { support::state::<Semaphore, _>(sem).wait(deadline, Cancel::point()) })
}

#[inline(always)]
unsafe fn wait_until(sem: *mut sem_t, clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the caller passes an initialized semaphore and a deadline.
    unsafe {
        match support::deadline(clock, time) {
            Ok(deadline) => wait(sem, Some(deadline)),
            Err(error) => minus_one(Err(error)),
        }
    }
}

export! {
    fn sem_init(sem: *mut sem_t, pshared: c_int, value: c_uint) {
        sem::parkline_sem_init(sem.cast(), pshared, value)
    }

    fn sem_destroy(sem: *mut sem_t) {
        sem::parkline_sem_destroy(sem.cast())
    }

    fn sem_wait(sem: *mut sem_t) {
        wait(sem, None)
    }

    fn sem_trywait(sem: *mut sem_t) {
        sem::parkline_sem_trywait(sem.cast())
    }

    fn sem_timedwait(sem: *mut sem_t, time: *const timespec) {
        wait_until(sem, libc::CLOCK_REALTIME, time)
    }

    fn sem_clockwait(sem: *mut sem_t, clock: clockid_t, time: *const timespec) {
        wait_until(sem, clock, time)
    }

    fn sem_post(sem: *mut sem_t) {
        minus_one(support::state::<Semaphore, _>(sem).post())
    }

    fn sem_getvalue(sem: *mut sem_t, value: *mut c_int) {
        sem::parkline_sem_getvalue(sem.cast(), value)
    }

    fn sem_close(sem: *mut sem_t) {
        named_sem::parkline_sem_close(sem.cast())
    }

    fn sem_unlink(name: *const c_char) {
        named_sem::parkline_sem_unlink(name)
    }

    // Variadic in C; see `parkline_sem_open`.
    fn sem_open(name: *const c_char, flags: c_int, mode: mode_t, value: c_uint) -> *mut sem_t {
        named_sem::open(name, flags, mode, value, Accept::Reinitialized).cast()
    }
}
