//! The flags in glibc's `__wrefs`, which say whether a condvar is process-shared, and name its clock.
//!
//! That word is at 36 in the old layout, and at 28 in that of 2.41, which distributions have also put
//! into older versions. parkline keeps its flags in both. glibc keeps a counter in the other one.

use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{pthread_cond_t, pthread_condattr_t};
use parkline::sys::clock::Clock;

originals! {
    fn pthread_cond_init(cond: *mut pthread_cond_t, attr: *const pthread_condattr_t);
}

const OFFSETS: [usize; 2] = [28, 36];
const SHARED: u32 = 1;
const MONOTONIC: u32 = 2;

/// # Safety
/// `cond` must be initialized, here and in the functions below.
#[inline(always)]
unsafe fn word(cond: *const pthread_cond_t, offset: usize) -> u32 {
    // SAFETY: the caller's promise, and both offsets lie inside the object.
    unsafe { cond.byte_add(offset).cast::<u32>().read_volatile() }
}

/// Which of the offsets this glibc uses, as a condvar that it has initialized shows.
fn offset() -> usize {
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    if KNOWN.load(Relaxed) == 0 {
        let (mut attr, mut cond) = (MaybeUninit::uninit(), libc::PTHREAD_COND_INITIALIZER);
        // SAFETY: each object is initialized before it is read.
        let found = unsafe {
            libc::pthread_condattr_init(attr.as_mut_ptr());
            libc::pthread_condattr_setpshared(attr.as_mut_ptr(), libc::PTHREAD_PROCESS_SHARED);
            glibc::pthread_cond_init(&mut cond, attr.as_ptr());
            OFFSETS.into_iter().find(|&offset| word(&cond, offset) & SHARED != 0)
        };
        // With a third layout, going on would corrupt the condvar.
        KNOWN.store(found.unwrap_or_else(|| parkline::sys::broken()), Relaxed);
    }
    KNOWN.load(Relaxed)
}

/// Ends the process if this glibc's shared condvars could be taken for private ones.
pub fn check_layout() {
    offset();
}

/// A quick test, which is false for every condvar that parkline has initialized.
#[inline(always)]
pub unsafe fn may_be_shared(cond: *const pthread_cond_t) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (word(cond, OFFSETS[0]) | word(cond, OFFSETS[1])) & SHARED != 0 }
}

#[cold]
pub unsafe fn is_shared(cond: *const pthread_cond_t) -> bool {
    // SAFETY: the caller's promise.
    unsafe { word(cond, offset()) & SHARED != 0 }
}

pub unsafe fn clock(cond: *const pthread_cond_t) -> Clock {
    // SAFETY: the caller's promise.
    if unsafe { word(cond, offset()) } & MONOTONIC == 0 {
        Clock::Realtime
    } else {
        Clock::Monotonic
    }
}
