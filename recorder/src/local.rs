//! The recorder's words for each thread. Initial-exec storage suits a preload, and never allocates.

use core::arch::{asm, global_asm};
use core::cell::Cell;

use parkline_trace::{Space, Thread};

/// A `pass` that the shortcut never admits.
pub const NO_PASS: u32 = u32::MAX;

/// Starts with [`NO_PASS`], and otherwise as zeroes.
#[repr(C)]
pub struct Local {
    /// The `generation`, once the thread has a record.
    pub pass: Cell<u32>,
    /// The process generation in which `record` was set, or 0.
    pub generation: Cell<u32>,
    pub record: Cell<*const Thread>,
    /// Of the process's private objects.
    pub space: Cell<Space>,
}

global_asm!(
    ".section .tdata,\"awT\",%progbits",
    ".globl parkline_recorder_local",
    ".hidden parkline_recorder_local",
    ".balign 8",
    "parkline_recorder_local: .4byte {}",
    ".zero {}",
    ".previous",
    const NO_PASS,
    const size_of::<Local>() - size_of::<u32>(),
);

#[inline(always)]
pub fn with<R>(body: impl FnOnce(&Local) -> R) -> R {
    let offset: usize;
    // SAFETY: the loader has left the variable's offset from the thread pointer in the global offset
    // table, and it starts as a valid `Local`.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov {}, [rip + parkline_recorder_local@GOTTPOFF]", out(reg) offset,
            options(pure, nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("adrp {0}, :gottprel:parkline_recorder_local",
            "ldr {0}, [{0}, :gottprel_lo12:parkline_recorder_local]", out(reg) offset,
            options(pure, nomem, nostack));
        body(&*(parkline::arch::thread_pointer().wrapping_add(offset) as *const Local))
    }
}
