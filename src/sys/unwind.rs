//! Calling foreign code that may leave by unwinding.
//!
//! The libraries are built with `panic=abort`, so a Rust frame can run nothing as an exception
//! passes. The call therefore goes through an assembly frame with a personality routine of its own.
//! The clean-up is also on glibc's list, which serves `longjmp`, and cancellation in code that has
//! no unwind tables. Whichever comes first takes it off the list, so it runs once.

use core::arch::naked_asm;
use core::ffi::{c_int, c_void};

use super::cancel::{_pthread_cleanup_pop, _pthread_cleanup_push, CleanupBuffer};

const UA_CLEANUP_PHASE: c_int = 2;
const URC_CONTINUE_UNWIND: c_int = 8;
/// Tells a guard's buffer from the others on glibc's list.
const GUARD: c_int = 0x7061_726b;

/// Calls `function`. If that does not return, `cleanup(argument)` runs as the stack is unwound.
///
/// # Safety
/// Both calls must be safe to make, and no frame up to the C caller may own a destructor.
#[inline(never)]
pub unsafe fn call_guarded(
    function: unsafe extern "C" fn(),
    cleanup: unsafe extern "C" fn(*const ()),
    argument: *const (),
) {
    let mut buffer = CleanupBuffer::default();
    buffer.spare = GUARD;
    let buffer = &raw mut buffer;
    // SAFETY: the buffer stays in this frame until it is popped, here or on the way out.
    unsafe {
        _pthread_cleanup_push(buffer, cleanup, argument);
        frame(function);
        _pthread_cleanup_pop(buffer, 0);
    }
}

/// Finds the buffer through glibc's list, since asking the unwinder would mean loading libgcc_s.
///
/// # Safety
/// The calling thread must be inside [`call_guarded`].
unsafe fn innermost_guard() -> *mut CleanupBuffer {
    unsafe extern "C" fn nothing(_: *const ()) {}
    let mut probe = CleanupBuffer::default();
    // SAFETY: the probe is popped at once, and keeps its link to the list, which has a guard.
    unsafe {
        _pthread_cleanup_push(&raw mut probe, nothing, core::ptr::null());
        _pthread_cleanup_pop(&raw mut probe, 0);
        let mut buffer = probe.previous;
        while (*buffer).spare != GUARD {
            buffer = (*buffer).previous;
        }
        buffer
    }
}

/// Cleans up on the spot, and never catches: the frame has no landing pad.
unsafe extern "C" fn personality(
    _version: c_int,
    actions: c_int,
    _class: u64,
    _exception: *mut c_void,
    _context: *mut c_void,
) -> c_int {
    if actions & UA_CLEANUP_PHASE != 0 {
        // SAFETY: inner guards have been popped, so the innermost is this frame's, and is still there.
        unsafe { _pthread_cleanup_pop(innermost_guard(), 1) };
    }
    URC_CONTINUE_UNWIND
}

// The unwind table names a local stub by its offset (encoding 0x1b), which links in any library.

#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn frame(function: unsafe extern "C" fn()) {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {this}.personality",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rdi",
        "pop rax",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        "{this}.personality:",
        "jmp {personality}",
        this = sym frame,
        personality = sym personality,
    )
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn frame(function: unsafe extern "C" fn()) {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {this}.personality",
        "stp x29, x30, [sp, -16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset 29, -16",
        ".cfi_offset 30, -8",
        "mov x29, sp",
        "blr x0",
        "ldp x29, x30, [sp], 16",
        ".cfi_restore 29",
        ".cfi_restore 30",
        ".cfi_def_cfa_offset 0",
        "ret",
        ".cfi_endproc",
        "{this}.personality:",
        "b {personality}",
        this = sym frame,
        personality = sym personality,
    )
}
