//! The process's environment and standard error.

use core::ffi::CStr;

/// The value of an environment variable. It is good until the program changes the environment.
pub fn setting(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: `getenv` returns null or a C string.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null()).then(|| CStr::from_ptr(value))
    }
}

/// Writes a line to standard error, without a lock and without changing `errno`.
pub fn warn(line: &str) {
    let args = [libc::STDERR_FILENO as usize, line.as_ptr() as usize, line.len(), 0, 0, 0];
    // SAFETY: the kernel only reads the text.
    unsafe { parkline::arch::syscall(libc::SYS_write, args) };
}
