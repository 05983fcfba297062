//! glibc's names and layouts, on parkline's locks.
//!
//! Process-private objects run on parkline in the caller's own bytes. Objects that may have a peer
//! without the preload keep glibc's format. Every function has the contract of its namesake.
#![allow(clippy::missing_safety_doc)]

#[macro_use]
mod glibc;

mod barrier;
mod c11;
mod cond;
mod loader;
mod mutex;
mod once;
mod rwlock;
mod sem;
mod valgrind;

use core::ffi::CStr;

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    parkline::sys::keeping_errno(|| {
        if is_verbose() {
            announce();
        }
    });
}

fn is_verbose() -> bool {
    // SAFETY: `getenv` returns null or a C string.
    unsafe {
        let setting = libc::getenv(c"PARKLINE_VERBOSE".as_ptr());
        !setting.is_null() && ![c"", c"0"].contains(&CStr::from_ptr(setting))
    }
}

fn announce() {
    unsafe extern "C" {
        static program_invocation_short_name: *const libc::c_char;
        fn dprintf(descriptor: libc::c_int, format: *const libc::c_char, ...) -> libc::c_int;
    }
    let format = concat!("parkline ", env!("CARGO_PKG_VERSION"), ": loaded into %s (pid %d)\n\0");
    // SAFETY: the arguments match the format, and libc has set the name before any constructor.
    unsafe {
        let name = program_invocation_short_name;
        dprintf(libc::STDERR_FILENO, format.as_ptr().cast(), name, libc::getpid());
    }
}

/// AddressSanitizer refuses to start after any preload, lest that hide its interceptors. This one
/// hides none, as `loader` calls them.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const libc::c_char {
    c"verify_asan_link_order=0".as_ptr()
}
