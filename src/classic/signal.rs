//! Blocking signals: user space's counterpart of disabling interrupts.

use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, c_int};

use crate::arch;
use crate::sys::broken;

const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// The thread raises these itself, and blocking one makes it fatal.
const FAULTS: u64 =
    bit(SIGSEGV) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGILL) | bit(SIGTRAP) | bit(SIGSYS);
/// glibc's own, for cancellation and `setuid`.
const RESERVED: u64 = bit(32) | bit(33);

fn change_mask(how: c_int, mask: u64) -> u64 {
    let mut old = 0u64;
    let args = [how as usize, &raw const mask as usize, &raw mut old as usize, 8, 0, 0];
    // SAFETY: both sets have the kernel's size, which is the last argument.
    if unsafe { arch::syscall(libc::SYS_rt_sigprocmask, args) } != 0 {
        broken();
    }
    old
}

/// Blocks the calling thread's signals, and returns its previous mask.
pub(crate) fn block() -> u64 {
    change_mask(libc::SIG_BLOCK, !(FAULTS | RESERVED))
}

pub(crate) fn restore(mask: u64) {
    change_mask(libc::SIG_SETMASK, mask);
}

/// Runs `body` with the calling thread's signals blocked; those that came are delivered afterwards.
///
/// Faults such as `SIGSEGV` are still delivered. As with interrupts on a multiprocessor, handlers
/// still run on other threads.
///
/// ```
/// let answer = parkline::classic::without_signals(|| 6 * 7);
/// assert_eq!(answer, 42);
/// ```
pub fn without_signals<R>(body: impl FnOnce() -> R) -> R {
    struct Restore(u64);
    impl Drop for Restore {
        fn drop(&mut self) {
            restore(self.0);
        }
    }
    let _restore = Restore(block());
    body()
}
