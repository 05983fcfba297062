//! Priority-inheritance futexes, on the low half of a word.

use core::sync::atomic::Ordering::Release;

use crate::arch::{self, AtomicU64};
use crate::sys::clock::{Clock, Deadline, MILLISECOND, Nanos};
use crate::sys::futex::Scope;
use crate::sys::{self, Errno};

/// Before Linux 5.14, a monotonic wait is made of real-time ones of this length at most.
const SLICE: Nanos = 100 * MILLISECOND;

fn call(
    word: *const AtomicU64,
    scope: Scope,
    operation: i32,
    deadline: Option<Deadline>,
) -> Result<(), Errno> {
    let private = if scope == Scope::Private { libc::FUTEX_PRIVATE_FLAG } else { 0 };
    let time = deadline.map(Deadline::to_timespec);
    let time = time.as_ref().map_or(0, |time| time as *const _ as usize);
    let args = [word as usize, (operation | private) as usize, 0, time, 0, 0];
    // SAFETY: the kernel checks the address, and changes the word atomically.
    match -unsafe { arch::syscall(libc::SYS_futex, args) } as Errno {
        0 => Ok(()),
        error => Err(error),
    }
}

pub fn is_supported() -> bool {
    call(&AtomicU64::new(0), Scope::Private, libc::FUTEX_UNLOCK_PI, None) == Err(libc::EPERM)
}

/// Takes a lock whose word names no holder, unless the kernel has promised it to a waiter.
pub fn try_lock(word: &AtomicU64, scope: Scope) -> bool {
    call(word, scope, libc::FUTEX_TRYLOCK_PI, None).is_ok()
}

/// Waits for the lock, and lends the caller's priority to its holder. Fails with `ETIMEDOUT`,
/// with `EDEADLK` on a cycle, or with another error if the holder is gone.
#[cold]
pub fn lock(word: &AtomicU64, scope: Scope, deadline: Option<Deadline>) -> Result<(), Errno> {
    loop {
        let result = match deadline {
            Some(end) if end.clock == Clock::Monotonic => {
                match call(word, scope, libc::FUTEX_LOCK_PI2, deadline) {
                    Err(libc::ENOSYS) => lock_in_slices(word, scope, end),
                    result => result,
                }
            }
            _ => call(word, scope, libc::FUTEX_LOCK_PI, deadline),
        };
        match result {
            Err(libc::EINTR | libc::EAGAIN) => {}
            Err(libc::EFAULT | libc::ENOSYS) => sys::broken(),
            result => return result,
        }
    }
}

fn lock_in_slices(word: &AtomicU64, scope: Scope, end: Deadline) -> Result<(), Errno> {
    loop {
        let clock = Clock::Realtime;
        let slice = Deadline { clock, at: clock.now() + end.remaining().min(SLICE) };
        match call(word, scope, libc::FUTEX_LOCK_PI, Some(slice)) {
            Err(libc::ETIMEDOUT) if !end.has_passed() => {}
            result => return result,
        }
    }
}

/// Hands the caller's lock to the first waiter, or frees it.
#[cold]
pub fn unlock(word: *const AtomicU64, scope: Scope) {
    // Release pairs with the acquire of whoever takes the lock next.
    core::sync::atomic::fence(Release);
    loop {
        match call(word, scope, libc::FUTEX_UNLOCK_PI, None) {
            Ok(()) => return,
            Err(libc::EINTR | libc::EAGAIN) => {}
            Err(_) => sys::broken(),
        }
    }
}

#[cfg(test)]
#[test]
fn the_fallback_for_old_kernels_keeps_a_monotonic_deadline() {
    let word = AtomicU64::new(sys::thread::kernel_id().into());
    let end = Deadline::in_nanos(SLICE * 3 / 2);
    let result = std::thread::scope(|threads| {
        threads.spawn(|| lock_in_slices(&word, Scope::Private, end)).join().unwrap()
    });
    assert_eq!((result, end.has_passed()), (Err(libc::ETIMEDOUT), true));
}
