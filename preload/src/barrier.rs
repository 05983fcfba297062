//! Barriers. Process-shared ones stay glibc's, and so do the attribute functions.

use core::ffi::{c_int, c_uint};

use libc::{pthread_barrier_t, pthread_barrierattr_t};
use parkline::ffi::support::{self, error_number};
use parkline::raw::barrier::Barrier;
use parkline::sys::futex::Scope;

use crate::leftover;

type Object = *mut pthread_barrier_t;

originals! {
    fn pthread_barrier_init(barrier: Object, attr: *const pthread_barrierattr_t, count: c_uint);
    fn pthread_barrier_destroy(barrier: Object);
    fn pthread_barrier_wait(barrier: Object);
}

/// `None` for a barrier that is process-shared.
unsafe fn ours<'a>(barrier: Object) -> Option<&'a Barrier> {
    // SAFETY: the caller passes an initialized barrier, and both formats have the field that is read.
    if unsafe { support::state::<Barrier, _>(barrier) }.is_shared() {
        return None;
    }
    // SAFETY: as above, and a `Barrier` fits in it.
    unsafe {
        if left_over_count(barrier).is_some() {
            leftover::renew(barrier, || {
                Barrier::checked(left_over_count(barrier)?, Scope::Private).ok()
            });
        }
        Some(support::state(barrier))
    }
}

/// The count of a barrier that glibc has used. Where parkline has the arrivals of one round, which
/// are fewer than the count, glibc has those of all finished rounds.
unsafe fn left_over_count(barrier: Object) -> Option<u32> {
    const COUNT_OFFSET: usize = 8;
    // SAFETY: the caller passes an initialized barrier, and both formats have the count there.
    let (first, count) = unsafe {
        (
            leftover::first_word(barrier),
            barrier.byte_add(COUNT_OFFSET).cast::<u32>().read_volatile(),
        )
    };
    (first >> u32::BITS >= count.into()).then_some(count)
}

fn wait(barrier: &Barrier) -> c_int {
    if barrier.wait() { libc::PTHREAD_BARRIER_SERIAL_THREAD } else { 0 }
}

export! {
    fn pthread_barrier_init(barrier: Object, attr: *const pthread_barrierattr_t, count: c_uint) {
        // glibc's attributes are one integer, `pshared`.
        if !attr.is_null() && *attr.cast::<c_int>() != libc::PTHREAD_PROCESS_PRIVATE {
            return glibc::pthread_barrier_init(barrier, attr, count);
        }
        let state = Barrier::checked(count, Scope::Private);
        error_number(state.map(|state| support::initialize(barrier, state)))
    }

    fn pthread_barrier_destroy(barrier: Object) {
        let Some(barrier) = ours(barrier) else { return glibc::pthread_barrier_destroy(barrier) };
        error_number(barrier.retire())
    }

    fn pthread_barrier_wait(barrier: Object) {
        ours(barrier).map_or_else(|| glibc::pthread_barrier_wait(barrier), wait)
    }
}
