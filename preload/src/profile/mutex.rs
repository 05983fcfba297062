//! The mutex and condvar operations while a profile is recorded.

use core::sync::atomic::Ordering::Relaxed;

use libc::{c_int, clockid_t, pthread_mutex_t, timespec};
use parkline::raw::mutex::Mutex;
use parkline::raw::posix_mutex::{
    ERRORCHECK, INHERIT, KIND_OFFSET, RECURSIVE, ROBUST, SHARED, SPECIAL, TYPE_BITS,
};
use parkline::sys::clock::Clock;
use parkline::sys::thread;

use super::{Kind, Object, Request, WANTED};
use crate::cond::{AnyCond, Until};
use crate::mutex::AnyMutex;

#[inline(always)]
fn object(mutex: AnyMutex) -> Object {
    let kind = mutex.kind();
    Object {
        checks_owner: matches!(kind & TYPE_BITS, RECURSIVE | ERRORCHECK)
            || kind & (ROBUST | INHERIT) != 0,
        spare_word: (kind & SPECIAL == 0).then_some(KIND_OFFSET),
        ..Object::new(Kind::Mutex, mutex.as_ptr(), kind & SHARED != 0)
    }
}

/// Locks the mutex if that takes no waiting, and otherwise gives `EBUSY`.
#[inline(always)]
fn attempt(mutex: AnyMutex, block: impl FnOnce() -> c_int) -> c_int {
    if mutex.kind() & ROBUST == 0 {
        return mutex.try_lock_unrecorded();
    }
    // glibc's try-lock leaves an unrecoverable mutex locked, so look at the owner instead.
    // SAFETY: a robust mutex starts with its futex word.
    let owner = unsafe { mutex.as_ptr().cast::<u32>().read_volatile() } & libc::FUTEX_TID_MASK;
    if owner == 0 || owner == thread::kernel_id() { block() } else { libc::EBUSY }
}

#[inline(never)]
pub extern "C" fn lock(mutex: AnyMutex) -> c_int {
    let block = move || mutex.lock_unrecorded();
    let request = Request { reads: false, insists: true };
    super::acquire(object(mutex), request, || attempt(mutex, block), block)
}

#[inline(never)]
pub fn try_lock(mutex: AnyMutex) -> c_int {
    super::tried(object(mutex), false, mutex.try_lock_unrecorded())
}

#[inline(never)]
pub unsafe fn lock_until(mutex: AnyMutex, clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the caller passes null or a readable time.
    let block = move || unsafe { mutex.lock_until_unrecorded(clock, time) };
    if Clock::from_id(clock).is_err() {
        return block();
    }
    let request = Request { reads: false, insists: time.is_null() };
    super::acquire(object(mutex), request, || attempt(mutex, block), block)
}

#[inline(never)]
pub extern "C" fn unlock(mutex: AnyMutex) -> c_int {
    let object = object(mutex);
    if let Some(word) = object.spare_word().filter(|word| word.load(Relaxed) & WANTED != 0) {
        word.fetch_and(!WANTED, Relaxed);
    }
    super::releasing(object);
    mutex.unlock_unrecorded()
}

/// Finishes the unlock of a default mutex that could not be released quietly.
#[inline(never)]
pub extern "C" fn unlock_to_wake(mutex: AnyMutex, raw: &Mutex) -> c_int {
    super::releasing(object(mutex));
    raw.unlock_and_wake();
    0
}

/// Passes on the result of glibc's `pthread_mutex_init`.
pub unsafe fn initialized(mutex: *mut pthread_mutex_t, error: c_int) -> c_int {
    if error == 0 && super::is_on() {
        // SAFETY: it has just been initialized.
        super::initialized(object(unsafe { AnyMutex::new(mutex) }));
    }
    error
}

#[inline(never)]
pub unsafe fn wait(cond: AnyCond, mutex: AnyMutex, until: Until) -> c_int {
    let idle = Object::new(Kind::Condvar, cond.as_ptr(), cond.ours().is_none());
    // SAFETY: the caller keeps the contract of `AnyCond::wait`, and these frames own nothing.
    super::idle(idle, object(mutex), || unsafe { cond.wait_unrecorded(mutex, until) })
}
