//! Waiting on glibc's process-shared condvar with a private mutex of ours.
//!
//! glibc can only release a mutex in its own format, so it is given a stand-in. A waiter takes the
//! stand-in before it lets go of its own mutex, and glibc releases the stand-in once the waiter is
//! registered. A signal passes through the stand-in first, so it cannot fall between the two.
//! Other processes cannot hold the private mutex, and are promised nothing about it.

use core::cell::UnsafeCell;

use libc::{c_int, pthread_mutex_t};
use parkline::ffi::support::error_number;
use parkline::raw::condvar::WaitMutex;
use parkline::raw::fork_generation::ForkGeneration;
use parkline::sys::cancel::Cancel;

use crate::mutex::{AnyMutex, result};

originals! {
    fn pthread_mutex_lock(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t);
}

struct StandIn(UnsafeCell<pthread_mutex_t>);

// SAFETY: only glibc's mutex functions touch it, but for a reset while no thread uses it.
unsafe impl Sync for StandIn {}

static STAND_IN: StandIn = StandIn(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
static GENERATION: ForkGeneration = ForkGeneration::new();

fn lock() {
    // SAFETY: an initialized mutex in glibc's format.
    unsafe { glibc::pthread_mutex_lock(STAND_IN.0.get()) };
}

fn unlock() {
    // SAFETY: an initialized mutex in glibc's format, which the caller holds.
    unsafe { glibc::pthread_mutex_unlock(STAND_IN.0.get()) };
}

/// Calls `wait` with the stand-in held and `mutex` released.
pub fn wait(
    mutex: AnyMutex,
    cancel: Cancel,
    wait: impl FnOnce(*mut pthread_mutex_t) -> c_int,
) -> c_int {
    // SAFETY: no thread of this process has used the stand-in yet.
    GENERATION.adopt(|| unsafe { STAND_IN.0.get().write(libc::PTHREAD_MUTEX_INITIALIZER) });
    lock();
    if let Err(error) = WaitMutex::unlock(&mutex) {
        unlock();
        return error;
    }
    let swap_back = || {
        unlock();
        mutex.relock()
    };
    let waited = cancel.guard(&|| _ = swap_back(), || wait(STAND_IN.0.get()));
    error_number(swap_back().and(result(waited)))
}

/// Returns once every waiter that has released its own mutex is registered with glibc.
pub fn let_waiters_in() {
    if GENERATION.is_current() {
        lock();
        unlock();
    }
}
