//! glibc's names and layouts, on parkline's locks.
//!
//! Process-private objects run on parkline in the caller's own bytes. Objects that may have a peer
//! without the preload keep glibc's format. Every function has the contract of its namesake.
#![allow(clippy::missing_safety_doc)]

#[macro_use]
mod glibc;
#[macro_use]
mod loader;

mod barrier;
mod c11;
mod cond;
mod futex;
mod leftover;
mod mutex;
mod once;
mod process;
mod runtime;
mod rwlock;
mod seccomp;
mod sem;
mod syscall;
mod valgrind;

/// It is numbered to run before the crate's constructor.
#[used]
#[unsafe(link_section = ".init_array.00200")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    parkline::sys::process::assume_only_copy();
    seccomp::at_load();
    futex::at_load();
    if process::setting(c"PARKLINE_VERBOSE").is_some_and(|value| ![c"", c"0"].contains(&value)) {
        parkline::sys::keeping_errno(announce);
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
