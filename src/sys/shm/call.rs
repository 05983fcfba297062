//! Raw system calls on files.

use crate::arch;
use crate::sys::Errno;

/// A file's device and inode.
pub type Identity = (u64, u64);

pub const HERE: usize = libc::AT_FDCWD as usize;
/// A result from this up to -1 is minus an error number.
const LOWEST_ERROR: isize = -4095;

/// Makes a system call, again if a signal interrupts it.
///
/// # Safety
/// The arguments must be sound for that call.
pub unsafe fn call<const N: usize>(
    number: libc::c_long,
    given: [usize; N],
) -> Result<usize, Errno> {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    loop {
        // SAFETY: the caller's promise.
        match unsafe { arch::syscall(number, args) } {
            error if -error as i64 == libc::EINTR.into() => {}
            error @ LOWEST_ERROR..0 => return Err(-error as Errno),
            result => return Ok(result as usize),
        }
    }
}

/// # Safety
/// `path` must be the address of a C string.
pub unsafe fn identity_at(
    folder: usize,
    path: usize,
    flags: libc::c_int,
) -> Result<Identity, Errno> {
    // SAFETY: zeroes are a valid `stat`, whose layout is the kernel's on both architectures.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        call(libc::SYS_newfstatat, [folder, path, &raw mut status as usize, flags as usize])?;
        Ok((status.st_dev, status.st_ino))
    }
}
