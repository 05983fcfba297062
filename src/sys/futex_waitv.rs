//! `futex_waitv`, which Linux 5.16 added. It sleeps on several process-shared words at once.
//!
//! The kernel also restarts it after a handler that has `SA_RESTART`, even if it has a timeout. It
//! does that for no `futex` operation that can also fail with `EINTR`.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::cancel::Cancel;
use super::clock::Deadline;
use super::futex::{Futex, Wake, pause_for};
use super::{Errno, late_cancel};
use crate::arch;

/// The same on both architectures.
const NUMBER: libc::c_long = 449;
const SHARED_32_BITS: u32 = 2;

static IS_MISSING: AtomicBool = AtomicBool::new(false);

/// The kernel's `struct futex_waitv`.
#[repr(C)]
struct Awaited {
    expected: u64,
    address: usize,
    flags: u32,
    reserved: u32,
}

/// Sleeps until `end` if each word holds its value. Returns the index of the last one that was woken.
/// Fails with `ENOSYS` if the kernel or a filter refuses the call.
pub fn wait_for_any<const N: usize>(
    words: [(Futex, u32); N],
    end: Deadline,
    cancel: Cancel,
) -> Result<usize, Errno> {
    if IS_MISSING.load(Relaxed) {
        return Err(libc::ENOSYS);
    }
    let words = words.map(|(futex, expected)| Awaited {
        expected: expected.into(),
        address: futex.address,
        flags: SHARED_32_BITS,
        reserved: 0,
    });
    let time = end.to_timespec();
    let args =
        [words.as_ptr() as usize, N, 0, &raw const time as usize, end.clock.id() as usize, 0];
    // SAFETY: the kernel checks the addresses and only reads. `Cancel::Point` vouches for the frames
    // above.
    let result = unsafe {
        match cancel {
            Cancel::Never => arch::syscall(NUMBER, args),
            Cancel::Point(_) => {
                late_cancel::around(cancel, pause_for, || arch::cancellable_syscall(NUMBER, &args))
            }
        }
    };
    match -result as Errno {
        ..=0 => Ok(result as usize),
        error @ (libc::EAGAIN | libc::EFAULT | libc::ETIMEDOUT | libc::EINTR | libc::ENOMEM) => {
            Err(error)
        }
        _ => {
            IS_MISSING.store(true, Relaxed);
            Err(libc::ENOSYS)
        }
    }
}

/// A sleep for `end` at most that signals treat as one without a timeout. Where the kernel cannot do
/// that, it has no timeout.
pub fn wait_restartably(futex: Futex, expected: u32, end: Deadline, cancel: Cancel) -> Wake {
    match wait_for_any([(futex, expected)], end, cancel) {
        Ok(_) => Wake::Woken,
        Err(libc::ETIMEDOUT) => Wake::Elapsed,
        Err(libc::EINTR) => Wake::Interrupted,
        Err(libc::EAGAIN | libc::EFAULT) => Wake::Changed,
        Err(_) => futex.wait_or_cancel(expected, None, cancel),
    }
}
