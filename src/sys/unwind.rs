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

unsafe extern "C" {
    fn _Unwind_GetCFA(context: *mut c_void) -> *const *mut CleanupBuffer;
}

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
    let buffer = &raw mut buffer;
    // SAFETY: the buffer stays in this frame until it is popped, here or on the way out.
    unsafe {
        _pthread_cleanup_push(buffer, cleanup, argument);
        frame(function, buffer);
        _pthread_cleanup_pop(buffer, 0);
    }
}

/// Cleans up on the spot, and never catches: the frame has no landing pad.
unsafe extern "C" fn personality(
    _version: c_int,
    actions: c_int,
    _class: u64,
    _exception: *mut c_void,
    context: *mut c_void,
) -> c_int {
    if actions & UA_CLEANUP_PHASE != 0 {
        // SAFETY: the unwinder reports `frame`'s stack pointer, which points at the buffer's
        // address. The inner frames have been unwound, so that buffer is the last on the list.
        unsafe { _pthread_cleanup_pop(*_Unwind_GetCFA(context), 1) };
    }
    URC_CONTINUE_UNWIND
}

// The unwind table names a local stub by its offset (encoding 0x1b), which links in any library.

#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn frame(function: unsafe extern "C" fn(), buffer: *mut CleanupBuffer) {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {this}.personality",
        "push rsi",
        ".cfi_adjust_cfa_offset 8",
        "call rdi",
        "pop rsi",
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
unsafe extern "C" fn frame(function: unsafe extern "C" fn(), buffer: *mut CleanupBuffer) {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, {this}.personality",
        "str x1, [sp, -32]!",
        ".cfi_def_cfa_offset 32",
        "stp x29, x30, [sp, 16]",
        ".cfi_offset 29, -16",
        ".cfi_offset 30, -8",
        "add x29, sp, 16",
        "blr x0",
        "ldp x29, x30, [sp, 16]",
        ".cfi_restore 29",
        ".cfi_restore 30",
        "add sp, sp, 32",
        ".cfi_def_cfa_offset 0",
        "ret",
        ".cfi_endproc",
        "{this}.personality:",
        "b {personality}",
        this = sym frame,
        personality = sym personality,
    )
}
