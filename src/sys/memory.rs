//! Memory straight from the kernel, since a replaced `mmap` may take a lock, or not be ready yet.

use crate::arch;

/// Maps `size` private bytes, page-aligned and all zero.
pub fn map_zeroes(size: usize) -> Option<*mut u8> {
    const NO_FILE: usize = -1isize as usize;
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let kind = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
    // SAFETY: maps fresh memory, wherever the kernel likes.
    let address = unsafe { arch::syscall(libc::SYS_mmap, [0, size, access, kind, NO_FILE, 0]) };
    (address >= 0).then_some(address as *mut u8)
}
