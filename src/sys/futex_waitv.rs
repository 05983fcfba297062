//! `futex_waitv`, which Linux 5.16 added. It sleeps on several process-shared words at once.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Errno;
use super::clock::Deadline;
use super::futex::Futex;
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
    // SAFETY: the kernel checks the addresses and only reads.
    let result = unsafe { arch::syscall(NUMBER, args) };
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
