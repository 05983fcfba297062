//! The teaching locks.

use core::ffi::{c_int, c_uint};

use crate::classic::teaching::{Algorithm, Error, Lock, MAX_THREADS};
use crate::ffi::support;

/// Two threads take turns, index 0 first. Wrong: one cannot enter twice running.
pub const PARKLINE_TEACHING_STRICT_ALTERNATION: c_int = 1;
/// Two threads, a flag each. Wrong: it deadlocks when both raise theirs.
pub const PARKLINE_TEACHING_FLAGS_ONLY: c_int = 2;
/// Peterson's algorithm for two threads.
pub const PARKLINE_TEACHING_PETERSON: c_int = 3;
/// Peterson's without its fences. Wrong: both threads can enter.
pub const PARKLINE_TEACHING_PETERSON_UNFENCED: c_int = 4;
/// Dekker's algorithm for two threads.
pub const PARKLINE_TEACHING_DEKKER: c_int = 5;
/// Lamport's bakery.
pub const PARKLINE_TEACHING_BAKERY: c_int = 6;
/// A spinlock on test-and-set.
pub const PARKLINE_TEACHING_TEST_AND_SET: c_int = 7;
/// A spinlock on swap.
pub const PARKLINE_TEACHING_SWAP: c_int = 8;
/// A spinlock on compare-and-swap.
pub const PARKLINE_TEACHING_COMPARE_AND_SWAP: c_int = 9;
/// Test-and-set with a `waiting[]` array, which bounds the wait.
pub const PARKLINE_TEACHING_BOUNDED_WAITING: c_int = 10;
/// Test-and-set that yields the processor between attempts.
pub const PARKLINE_TEACHING_YIELDING: c_int = 11;
/// The most threads of a teaching lock that is not limited to two.
pub const PARKLINE_TEACHING_MAX_THREADS: c_int = 64;
const _: () = assert!(PARKLINE_TEACHING_MAX_THREADS as usize == MAX_THREADS);

/// A textbook lock, FOR STUDY ONLY: it spins without limit, and three algorithms are wrong on
/// purpose. Each thread uses an index of its own, counted from 0. It holds no pointers.
#[repr(C)]
pub struct parkline_teaching_t {
    opaque: [u64; 136],
}

fn error_number(result: Result<(), Error>) -> c_int {
    support::error_number(result.map_err(|error| match error {
        Error::ThreadCount { .. } | Error::IndexOutOfRange { .. } => libc::EINVAL,
        Error::AlreadyHeld => libc::EDEADLK,
        Error::NotHeld => libc::EPERM,
    }))
}

/// Initializes a lock with a `PARKLINE_TEACHING_*` algorithm. Returns 0, or `EINVAL` if that is
/// unknown or cannot serve `threads` threads.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_teaching_init(
    lock: *mut parkline_teaching_t,
    algorithm: c_int,
    threads: c_uint,
) -> c_int {
    let algorithm = match algorithm {
        PARKLINE_TEACHING_STRICT_ALTERNATION => Algorithm::StrictAlternation,
        PARKLINE_TEACHING_FLAGS_ONLY => Algorithm::FlagsOnly,
        PARKLINE_TEACHING_PETERSON => Algorithm::Peterson,
        PARKLINE_TEACHING_PETERSON_UNFENCED => Algorithm::PetersonUnfenced,
        PARKLINE_TEACHING_DEKKER => Algorithm::Dekker,
        PARKLINE_TEACHING_BAKERY => Algorithm::Bakery,
        PARKLINE_TEACHING_TEST_AND_SET => Algorithm::TestAndSet,
        PARKLINE_TEACHING_SWAP => Algorithm::Swap,
        PARKLINE_TEACHING_COMPARE_AND_SWAP => Algorithm::CompareAndSwap,
        PARKLINE_TEACHING_BOUNDED_WAITING => Algorithm::BoundedWaiting,
        PARKLINE_TEACHING_YIELDING => Algorithm::Yielding,
        _ => return libc::EINVAL,
    };
    let made = Lock::new(algorithm, threads as usize);
    // SAFETY: the caller passes writable memory.
    error_number(made.map(|state| unsafe { support::initialize(lock, state) }))
}

/// Spins until `index` may enter. Returns 0, `EINVAL` if `index` is out of range, or `EDEADLK` if
/// it holds the lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_teaching_lock(
    lock: *mut parkline_teaching_t,
    index: c_uint,
) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { support::state::<Lock, _>(lock) }.lock(index as usize))
}

/// Leaves. Returns 0, `EINVAL` if `index` is out of range, or `EPERM` if it does not hold the lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_teaching_unlock(
    lock: *mut parkline_teaching_t,
    index: c_uint,
) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    error_number(unsafe { support::state::<Lock, _>(lock) }.unlock(index as usize))
}
