//! Whether the preload serves this process, or steps aside and passes every call on.
//!
//! It serves on glibc 2.28 or later, if the objects that glibc initializes have the layouts that the
//! preload relies on. The first lock call decides, since it may come before any constructor.

use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicUsize};

use parkline::raw::posix_mutex::{KIND_OFFSET, RECURSIVE, SHARED, SPECIAL, TYPE_BITS};
use parkline::weak_address;

use crate::specimen::Specimen;
use crate::{cond, lookup, runtime};

const UNDECIDED: u8 = 0;
const SERVED: u8 = 1;
const LEFT_ALONE: u8 = 2;

static STATE: AtomicU8 = AtomicU8::new(UNDECIDED);

/// True only if [`decide`] is.
#[inline(always)]
pub fn is_surely_served() -> bool {
    // SAFETY: a byte is read whole. Unlike an atomic load, this one folds into the comparison.
    unsafe { STATE.as_ptr().read_volatile() == SERVED }
}

/// The part of the decision that costs nothing. C11's threads came with 2.28, and until 2.34 they are
/// there only if the program started with libpthread.
pub fn may_be_served() -> bool {
    lookup::runs_on_glibc() && weak_address!("thrd_create") != 0
}

/// Whether the process is served. It makes no system call, and threads that race all agree.
#[cold]
#[inline(never)]
pub fn decide() -> bool {
    if STATE.load(Relaxed) == UNDECIDED {
        let is_served = may_be_served() && check_layouts().is_some();
        // Release pairs with the fence in `cond::flags`. Helgrind and DRD count a swap as a read.
        STATE.swap(if is_served { SERVED } else { LEFT_ALONE }, Release);
    }
    is_surely_served()
}

/// Where a call of that function goes, unless it is for parkline's own code. `name` ends in a NUL.
#[cold]
#[inline(never)]
pub fn detour(known: &AtomicUsize, name: &'static str) -> Option<usize> {
    if decide() {
        return None;
    }
    // A program reaches a function that its libc lacks only through a weak symbol or a search. Without
    // libpthread, an old glibc's own locks do nothing, but a `once` has to run.
    lookup::next(known, name).or_else(|| match name {
        _ if name.contains("once") => None,
        _ if name.contains("_clock") => Some(runtime::unsupported as *const () as usize),
        _ => Some(nothing as *const () as usize),
    })
}

pub extern "C" fn nothing() -> usize {
    0
}

/// Each fact here tells a shared object, which stays glibc's, from a private one, or is in a format that
/// both speak.
fn check_layouts() -> Option<()> {
    macro_rules! shared {
        ($kind:literal, $setting:expr, $count:expr) => {
            Specimen::shared(
                [
                    concat!("pthread_", $kind, "attr_init\0"),
                    concat!("pthread_", $kind, "attr_setpshared\0"),
                    concat!("pthread_", $kind, "_init\0"),
                ],
                $setting,
                $count,
            )?
        };
    }
    const PREFER_WRITERS: u32 = 2;
    const COUNT: u32 = 5;
    let (mutex, _) = shared!("mutex", Some(("pthread_mutexattr_settype\0", RECURSIVE as usize)), 0);
    let (condvar, _) =
        shared!("cond", Some(("pthread_condattr_setclock\0", libc::CLOCK_MONOTONIC as usize)), 0);
    let (rwlock, rwlock_attributes) =
        shared!("rwlock", Some(("pthread_rwlockattr_setkind_np\0", PREFER_WRITERS as usize)), 0);
    let (barrier, barrier_attributes) = shared!("barrier", None, COUNT);
    let semaphore = Specimen::default().after("sem_init\0", 1, COUNT)?;

    let is_known = mutex.word(KIND_OFFSET) & (SPECIAL | TYPE_BITS) == SHARED | RECURSIVE
        && cond::learn_layout(&condvar)
        && rwlock.word(28) != 0
        && rwlock.word(48) == PREFER_WRITERS
        && [0, 4].map(|at| rwlock_attributes.word(at)) == [PREFER_WRITERS, 1]
        && barrier.word(8) == COUNT
        && barrier.word(12) != 0
        && barrier_attributes.word(0) == 1
        && [0, 4, 8].map(|at| semaphore.word(at)) == [COUNT, 0, 128];
    is_known.then_some(())
}
