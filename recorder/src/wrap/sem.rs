//! Semaphores.

use libc::{c_char, c_int, c_uint, clockid_t, mode_t, timespec};
use parkline::sys::cancel::Cancel;
use parkline::sys::keeping_errno;

use crate::object::Object;
use crate::steps::{self, Patience, Request};
use crate::unwind::Caller;
use crate::{names, wakeups};

type Sem = *mut libc::sem_t;

next! {
    fn sem_wait(Sem) -> c_int;
    fn sem_trywait(Sem) -> c_int;
    fn sem_timedwait(Sem, *const timespec) -> c_int;
    fn sem_clockwait(Sem, clockid_t, *const timespec) -> c_int;
    fn sem_post(Sem) -> c_int;
    fn sem_open(*const c_char, c_int, mode_t, c_uint) -> Sem;
    fn sem_close(Sem) -> c_int;
}

/// Takes a unit of an initialized semaphore, through `block` if there is none. A cancellation point.
#[inline(always)]
unsafe fn take(
    sem: Sem,
    patience: Patience,
    caller: Caller,
    block: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller passes an initialized semaphore, and no frame owns a destructor.
    unsafe {
        let attempt = || {
            Cancel::point().test();
            (keeping_errno(|| next::sem_trywait()(sem)) == 0).then_some(0)
        };
        let request = Request { object: Object::semaphore(sem), reads: false, patience, caller };
        steps::acquire(request, attempt, block)
    }
}

wrap! {
    fn sem_wait(caller; sem: Sem) {
        take(sem, Patience::Endless, caller, || next::sem_wait()(sem))
    }

    fn sem_trywait(caller; sem: Sem) {
        steps::tried(Object::semaphore(sem), false, caller, next::sem_trywait()(sem))
    }

    fn sem_timedwait(caller; sem: Sem, time: *const timespec) {
        let patience = Patience::until(libc::CLOCK_REALTIME, time);
        take(sem, patience, caller, || next::sem_timedwait()(sem, time))
    }

    fn sem_clockwait(caller; sem: Sem, clock: clockid_t, time: *const timespec) {
        take(sem, Patience::until(clock, time), caller, || next::sem_clockwait()(sem, clock, time))
    }

    fn sem_post(caller; sem: Sem) {
        wakeups::waking(Object::semaphore(sem), caller);
        next::sem_post()(sem)
    }

    fn sem_close(_; sem: Sem) {
        names::closed(sem);
        next::sem_close()(sem)
    }
}

/// Variadic in C. Both processors pass its optional integers as they would fixed ones.
#[unsafe(no_mangle)]
unsafe extern "C" fn sem_open(
    name: *const c_char,
    flags: c_int,
    mode: mode_t,
    value: c_uint,
) -> Sem {
    // SAFETY: the caller passes a C string.
    unsafe {
        let sem = next::sem_open()(name, flags, mode, value);
        names::opened(sem, name);
        sem
    }
}
