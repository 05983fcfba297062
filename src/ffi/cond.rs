//! Condition variables.

use core::ffi::c_int;

use libc::{clockid_t, timespec};

use super::condattr::parkline_condattr_t;
use super::mutex::{AnyMutex, parkline_mutex_t};
use super::support::{self, error_number};
use crate::raw::condvar::Condvar;
use crate::raw::shared_condvar::SharedCondvar;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::Scope;

/// A condition variable. All-zero bytes are one on `CLOCK_REALTIME`.
#[repr(C)]
pub struct parkline_cond_t {
    opaque: [u64; 7],
    opaque_shared: u64,
}

const _: () =
    assert!(size_of::<Condvar>() <= core::mem::offset_of!(parkline_cond_t, opaque_shared));

/// A condition variable in the format that it was initialized to.
enum AnyCondvar<'a> {
    Private(&'a Condvar),
    Shared(&'a SharedCondvar),
}

impl AnyCondvar<'_> {
    /// # Safety
    /// `cond` must be initialized, and stay so while the result is used.
    #[inline(always)]
    unsafe fn new(cond: *const parkline_cond_t) -> Self {
        // SAFETY: the caller's promise. Only `parkline_cond_init` writes the flag.
        unsafe {
            match (*cond).opaque_shared {
                0 => Self::Private(support::state(cond)),
                _ => Self::Shared(support::state(cond)),
            }
        }
    }

    fn clock_id(self) -> clockid_t {
        match self {
            Self::Private(cond) => cond.clock().id(),
            Self::Shared(cond) => cond.clock_id(),
        }
    }
}

/// # Safety
/// Both objects must be initialized, and no frame up to the C caller may own a destructor.
unsafe fn wait(
    cond: *const parkline_cond_t,
    mutex: *const parkline_mutex_t,
    deadline: Option<Deadline>,
) -> Result<(), Errno> {
    // SAFETY: the caller's promise.
    let (cond, mutex, cancel) =
        unsafe { (AnyCondvar::new(cond), AnyMutex::new(mutex), Cancel::point()) };
    match cond {
        AnyCondvar::Private(cond) => cond.wait(&mutex, deadline, cancel),
        AnyCondvar::Shared(cond) => cond.wait(&mutex, deadline, cancel),
    }
}

/// # Safety
/// `cond` must be writable, and not in use.
#[inline(never)]
unsafe fn init_any_kind(cond: *mut parkline_cond_t, attr: &parkline_condattr_t) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        match (Clock::from_id(attr.opaque_clock), support::scope(attr.opaque_pshared)) {
            (Ok(clock), Ok(Scope::Private)) => support::initialize(cond, Condvar::new(clock)),
            (Ok(clock), Ok(Scope::Shared)) => {
                support::initialize(cond, SharedCondvar::new(clock));
                (*cond).opaque_shared = 1;
            }
            _ => return libc::EINVAL,
        }
    }
    0
}

/// Keeps a shared condvar's code, and the stack frame that it needs, off the private one's path.
#[inline(never)]
fn out_of_line(notify: impl FnOnce()) {
    notify();
}

/// Initializes a condition variable. `attr` may be null for the defaults. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_init(
    cond: *mut parkline_cond_t,
    attr: *const parkline_condattr_t,
) -> c_int {
    // SAFETY: the caller passes writable memory, and null or an initialized attribute object.
    unsafe {
        match attr.as_ref() {
            None => support::initialize(cond, Condvar::default()),
            Some(attr) => return init_any_kind(cond, attr),
        }
    }
    0
}

/// Ends the life of a condition variable whose waiters have all been signalled. Its memory may
/// then be freed, even if they have not returned yet. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_destroy(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    if let AnyCondvar::Private(cond) = unsafe { AnyCondvar::new(cond) } {
        cond.destroy();
    }
    0
}

/// Unlocks `mutex`, waits for a signal, and locks it again. One signal may release several waiters, so
/// test the condition in a loop. A cancellation point. Returns 0 or an error of the mutex: it is held again
/// after `EOWNERDEAD`, but not after `ENOTRECOVERABLE`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_wait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
) -> c_int {
    // SAFETY: the caller passes initialized objects; this frame owns nothing.
    error_number(unsafe { wait(cond, mutex, None) })
}

/// `parkline_cond_clockwait` on the condition variable's own clock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_timedwait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_cond_clockwait(cond, mutex, AnyCondvar::new(cond).clock_id(), deadline) }
}

/// `parkline_cond_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
/// returns `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline, with the mutex held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_clockwait(
    cond: *mut parkline_cond_t,
    mutex: *mut parkline_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes initialized objects and a deadline; this frame owns nothing.
    error_number(unsafe {
        support::deadline(clock, deadline).and_then(|deadline| wait(cond, mutex, Some(deadline)))
    })
}

/// Wakes at least one waiter, if there is any. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_signal(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    match unsafe { AnyCondvar::new(cond) } {
        AnyCondvar::Private(cond) => cond.signal(),
        AnyCondvar::Shared(cond) => out_of_line(move || cond.signal()),
    }
    0
}

/// Wakes every waiter. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_cond_broadcast(cond: *mut parkline_cond_t) -> c_int {
    // SAFETY: the caller passes an initialized condvar.
    match unsafe { AnyCondvar::new(cond) } {
        AnyCondvar::Private(cond) => cond.broadcast(),
        AnyCondvar::Shared(cond) => out_of_line(move || cond.broadcast()),
    }
    0
}
