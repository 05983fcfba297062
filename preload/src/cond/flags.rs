//! The flags in glibc's `__wrefs`, which say whether a condvar is process-shared, and name its clock.
//!
//! That word is at 36 in the old layout, and at 28 in that of 2.41, which distributions have also put
//! into older versions. parkline keeps its flags in both. glibc keeps a counter in the other one.

use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, fence};

use libc::pthread_cond_t;
use parkline::sys::clock::Clock;

use crate::specimen::Specimen;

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

/// Whether this glibc uses the second of the offsets. Threads that race to learn it all agree.
static IS_OLD: AtomicBool = AtomicBool::new(false);

/// Learns the offset from a shared, monotonic condvar of glibc's. False if it has a third layout.
pub fn learn_layout(specimen: &Specimen) -> bool {
    let words = OFFSETS.map(|offset| specimen.word(offset));
    IS_OLD.swap(words[1] != 0, Relaxed);
    words == [SHARED | MONOTONIC, 0] || words == [0, SHARED | MONOTONIC]
}

fn offset() -> usize {
    // Pairs with the release in `host::decide`, whose result the caller has read.
    fence(Acquire);
    OFFSETS[usize::from(IS_OLD.load(Relaxed))]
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
