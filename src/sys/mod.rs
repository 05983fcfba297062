//! The kernel and libc: futexes, clocks, thread and process identity, cancellation, shared memory.
//!
//! Under `--cfg loom`, `model` stands in for the kernel.

#[cfg(not(loom))]
pub mod cached_id;
pub mod cancel;
pub mod ceiling;
pub mod clock;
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
#[cfg(not(loom))]
pub mod pi_futex;
pub mod pid_namespace;
#[cfg(not(loom))]
pub mod process;
pub mod robust_list;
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

/// Ends the process on a broken invariant, without allocating or printing.
#[cold]
pub fn broken() -> ! {
    std::process::abort()
}
