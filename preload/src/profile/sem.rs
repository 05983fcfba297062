//! The semaphore operations while a profile is recorded.

use libc::{c_int, sem_t};
use parkline::ffi::support::{self, error_number, minus_one};
use parkline::raw::semaphore::{Semaphore, SharedWake};
use parkline::sys::cancel::Cancel;
use parkline::sys::clock::Deadline;

use super::{Kind, Object, Request};
use crate::mutex::result;

#[inline(always)]
unsafe fn open<'a>(sem: *mut sem_t) -> (&'a Semaphore, Object) {
    // SAFETY: the caller passes an initialized semaphore.
    let state: &Semaphore = unsafe { support::state(sem) };
    (state, Object::new(Kind::Semaphore, sem, state.is_valid_shared()))
}

#[inline(never)]
pub unsafe fn wait(sem: *mut sem_t, deadline: Option<Deadline>) -> c_int {
    // SAFETY: the caller passes an initialized semaphore, and no frame owns a destructor.
    let ((sem, object), cancel) = unsafe { (open(sem), Cancel::point()) };
    cancel.test();
    minus_one(result(super::acquire(
        object,
        Request { reads: false, insists: deadline.is_none() },
        || if sem.try_wait() { 0 } else { libc::EBUSY },
        || error_number(sem.wait(deadline, cancel)),
    )))
}

#[inline(never)]
pub unsafe fn try_wait(sem: *mut sem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    let (sem, object) = unsafe { open(sem) };
    minus_one(result(super::tried(object, false, if sem.try_wait() { 0 } else { libc::EAGAIN })))
}

#[inline(never)]
pub unsafe fn post(sem: *mut sem_t) -> c_int {
    // SAFETY: the caller passes an initialized semaphore.
    let (sem, object) = unsafe { open(sem) };
    super::releasing(object);
    minus_one(sem.post(SharedWake::First))
}
