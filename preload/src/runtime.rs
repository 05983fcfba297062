//! What a release build has in place of std's panic runtime and C's start files. See build.rs.

use core::ffi::c_int;

/// A panic is a broken invariant. Reporting it would allocate and lock, perhaps inside `malloc`.
extern "C" fn abort() -> ! {
    parkline::sys::broken()
}

/// The personality of `core`'s precompiled frames, which own nothing that an unwinding must free.
extern "C" fn pass_frame() -> c_int {
    const URC_CONTINUE_UNWIND: c_int = 8;
    URC_CONTINUE_UNWIND
}

// A `no_mangle` item would be exported, so the linker gets its names for these here.
core::arch::global_asm!(
    ".pushsection .text.parkline_runtime,\"ax\",%progbits",
    ".globl parkline_abort, parkline_pass_frame, parkline_no_handle",
    ".hidden parkline_abort, parkline_pass_frame, parkline_no_handle",
    ".balign 4",
    #[cfg(target_arch = "x86_64")]
    "parkline_abort: jmp {abort}; parkline_pass_frame: jmp {pass_frame}",
    #[cfg(target_arch = "aarch64")]
    "parkline_abort: b {abort}; parkline_pass_frame: b {pass_frame}",
    // `pthread_atfork` reads this. Null means that its handlers are never unloaded.
    ".balign 8",
    "parkline_no_handle: .zero 8",
    ".popsection",
    abort = sym abort,
    pass_frame = sym pass_frame,
);
