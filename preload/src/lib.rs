//! glibc's names and layouts, on parkline's locks.
//!
//! Process-private objects run on parkline in the caller's own bytes. Objects that may have a peer
//! without the preload keep glibc's format. Every function has the contract of its namesake.
#![allow(clippy::missing_safety_doc)]

#[macro_use]
mod glibc;
#[macro_use]
mod loader;
mod lookup;
mod specimen;

mod barrier;
mod c11;
mod cond;
mod futex;
mod host;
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
    parkline::sys::module::assume_only_copy();
    runtime::at_load();
    seccomp::at_load();
    futex::at_load();
    if parkline::sys::setting(c"PARKLINE_VERBOSE")
        .is_some_and(|value| ![c"", c"0"].contains(&value))
    {
        parkline::sys::keeping_errno(announce);
    }
}

fn announce() {
    unsafe extern "C" {
        static program_invocation_short_name: *const libc::c_char;
        fn dprintf(descriptor: libc::c_int, format: *const libc::c_char, ...) -> libc::c_int;
    }
    let format = match host::decide() {
        true => concat!("parkline ", env!("CARGO_PKG_VERSION"), ": loaded into %s (pid %d)\n\0"),
        false => {
            "parkline: %s (pid %d) keeps its own locks, as parkline does not know its libc\n\0"
        }
    };
    // SAFETY: the arguments match the format, and libc has set the name before any constructor.
    unsafe {
        let name = program_invocation_short_name;
        dprintf(libc::STDERR_FILENO, format.as_ptr().cast(), name, libc::getpid());
    }
}
