//! The process's standard error.

/// Writes a line to standard error, without a lock and without changing `errno`.
pub fn warn(line: &str) {
    let args = [libc::STDERR_FILENO as usize, line.as_ptr() as usize, line.len(), 0, 0, 0];
    // SAFETY: the kernel only reads the text.
    unsafe { parkline::arch::syscall(libc::SYS_write, args) };
}
