//! The kernel and libc: futexes, clocks, thread and process identity, cancellation, shared memory.
//!
//! Under `--cfg loom`, `model` stands in for the kernel.

#[cfg(not(loom))]
pub mod cached_id;
pub mod cancel;
pub mod ceiling;
pub mod clock;
#[cfg(not(loom))]
pub mod death_notice;
#[cfg(not(loom))]
pub mod elf;
pub mod futex;
#[cfg(not(loom))]
pub mod futex_waitv;
pub mod hash;
#[cfg(not(loom))]
mod late_cancel;
#[cfg(not(loom))]
mod load;
#[cfg(not(loom))]
pub mod memory;
#[cfg(loom)]
pub mod model;
#[cfg(not(loom))]
pub mod module;
pub mod observer;
#[cfg(not(loom))]
pub mod pi_futex;
pub mod pid_namespace;
#[cfg(not(loom))]
pub mod process;
pub mod robust_list;
#[cfg(not(loom))]
pub mod sandbox;
#[cfg(not(loom))]
pub mod shm;
pub mod thread;
#[cfg(not(loom))]
pub mod unwind;
#[cfg(not(loom))]
pub mod valgrind;
#[cfg(not(loom))]
pub mod vdso;

#[cfg(not(loom))]
pub use load::spinning_allowed;
#[cfg(loom)]
pub use model::{cached_id, pi_futex, process};

/// An error number, as in `errno.h`.
pub type Errno = libc::c_int;

/// Runs `body`, whose calls to libc may set `errno`, and puts `errno` back.
pub fn keeping_errno<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: the location is this thread's own.
    let saved = unsafe { *libc::__errno_location() };
    let result = body();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = saved };
    result
}

/// The value of an environment variable. It is good until the program changes the environment.
pub fn setting(name: &core::ffi::CStr) -> Option<&'static core::ffi::CStr> {
    // SAFETY: `getenv` returns null or a C string.
    unsafe { libc::getenv(name.as_ptr()).as_ref().map(|value| core::ffi::CStr::from_ptr(value)) }
}

/// Ends the process on a broken invariant, without allocating or printing.
#[cold]
pub fn broken() -> ! {
    std::process::abort()
}
