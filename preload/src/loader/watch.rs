//! Looking at a call of one of libc's functions, and then stepping out of its way.

/// Exports functions that run their body, and then jump to the next definition, which finds the
/// arguments and the return address as they were. A body may `return` another address to jump to.
/// It is an unsafe context, sound because the caller keeps glibc's contract.
macro_rules! watch {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $body:block)*) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                ".cfi_startproc",
                "endbr64",
                // `rax` only keeps the stack aligned.
                "push rdi; push rsi; push rdx; push rcx; push r8; push r9; push rax",
                ".cfi_adjust_cfa_offset 56",
                "call {prepare}",
                "mov r11, rax",
                "pop rax; pop r9; pop r8; pop rcx; pop rdx; pop rsi; pop rdi",
                ".cfi_adjust_cfa_offset -56",
                "jmp r11",
                ".cfi_endproc",
                prepare = sym $name::prepare,
            );
            #[cfg(target_arch = "aarch64")]
            core::arch::naked_asm!(
                ".cfi_startproc",
                "hint 34", // bti c
                "stp x0, x1, [sp, -80]!",
                ".cfi_adjust_cfa_offset 80",
                "stp x2, x3, [sp, 16]; stp x4, x5, [sp, 32]; stp x6, x7, [sp, 48]",
                "str x30, [sp, 64]",
                ".cfi_rel_offset x30, 64",
                "bl {prepare}",
                "mov x16, x0",
                "ldr x30, [sp, 64]",
                ".cfi_restore x30",
                "ldp x2, x3, [sp, 16]; ldp x4, x5, [sp, 32]; ldp x6, x7, [sp, 48]",
                "ldp x0, x1, [sp], 80",
                ".cfi_adjust_cfa_offset -80",
                "br x16",
                ".cfi_endproc",
                prepare = sym $name::prepare,
            );
        }

        mod $name {
            use core::sync::atomic::AtomicUsize;

            #[allow(unused_imports)]
            use super::*;

            /// The address of the next definition.
            #[inline]
            pub fn next() -> usize {
                static NEXT: AtomicUsize = AtomicUsize::new(0);
                crate::lookup::next(&NEXT, concat!(stringify!($name), "\0"))
                    .unwrap_or(crate::host::nothing as *const () as usize)
            }

            #[allow(unsafe_op_in_unsafe_fn)]
            pub unsafe extern "C" fn prepare($($arg: $type),*) -> usize {
                $body
                next()
            }
        }
    )*};
}
