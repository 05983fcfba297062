//! x86-64. Every locked instruction is a full barrier, so one form serves all orderings.

use core::arch::{asm, naked_asm};
use core::sync::atomic::{Ordering, compiler_fence};

use super::thread_block::THREAD_BLOCK;

macro_rules! operations {
    ($module:ident, $atomic:ident, $int:ty, $register:literal) => {
        pub mod $module {
            use core::arch::asm;
            use core::sync::atomic::$atomic;

            #[inline(always)]
            pub fn compare_and_swap(word: &$atomic, old: $int, new: $int) -> $int {
                let found;
                // SAFETY: an atomic access to a live, aligned atomic.
                unsafe {
                    asm!(concat!("lock cmpxchg [{0}], {1:", $register, "}"),
                        in(reg) word.as_ptr(), in(reg) new, inout("rax") old => found,
                        options(nostack));
                }
                found
            }

            #[inline(always)]
            pub fn exchange(word: &$atomic, mut value: $int) -> $int {
                // SAFETY: an atomic access to a live, aligned atomic; `xchg` implies `lock`.
                unsafe {
                    asm!(concat!("xchg [{0}], {1:", $register, "}"),
                        in(reg) word.as_ptr(), inout(reg) value, options(nostack, preserves_flags));
                }
                value
            }

            #[inline(always)]
            pub fn add(word: &$atomic, mut value: $int) -> $int {
                // SAFETY: an atomic access to a live, aligned atomic.
                unsafe {
                    asm!(concat!("lock xadd [{0}], {1:", $register, "}"),
                        in(reg) word.as_ptr(), inout(reg) value, options(nostack));
                }
                value
            }
        }
    };
}

operations!(word32, AtomicU32, u32, "e");
operations!(word64, AtomicU64, u64, "r");

/// Accesses to a part of a larger atomic. Each needs an aligned pointer into a live one.
pub mod part {
    use core::arch::asm;

    #[inline(always)]
    pub unsafe fn load_byte(byte: *mut u8) -> u32 {
        let value;
        // SAFETY: the caller's promise.
        unsafe {
            asm!("movzx {1:e}, byte ptr [{0}]", in(reg) byte, lateout(reg) value,
                options(nostack, preserves_flags));
        }
        value
    }

    /// Swaps 0 for `value`, and says whether it did.
    #[inline(always)]
    pub unsafe fn claim_byte(byte: *mut u8, value: u8) -> bool {
        let found: u32;
        // SAFETY: the caller's promise.
        unsafe {
            asm!("lock cmpxchg [{0}], {1}", in(reg) byte, in(reg_byte) value,
                inout("eax") 0 => found, options(nostack));
        }
        found == 0
    }

    /// Releases, as every store here does.
    #[inline(always)]
    pub unsafe fn store_byte(byte: *mut u8, value: u8) {
        // SAFETY: the caller's promise.
        unsafe {
            asm!("mov [{0}], {1}", in(reg) byte, in(reg_byte) value,
                options(nostack, preserves_flags));
        }
    }

    #[inline(always)]
    pub unsafe fn load_half(half: *mut u32) -> u64 {
        let value;
        // SAFETY: the caller's promise.
        unsafe {
            asm!("mov {1:e}, [{0}]", in(reg) half, lateout(reg) value,
                options(nostack, preserves_flags));
        }
        value
    }
}

/// Nothing here depends on the processor's model.
pub fn detect_features() {}

/// A memory fence. Only store-to-load order needs an instruction.
#[inline(always)]
pub fn fence(order: Ordering) {
    if order == Ordering::SeqCst {
        // SAFETY: leaves the top of the stack unchanged. It is cheaper than `mfence`.
        unsafe { asm!("lock or dword ptr [rsp], 0", options(nostack)) }
    } else {
        compiler_fence(order);
    }
}

/// Tells the processor that this is a polling loop.
#[inline(always)]
pub fn pause() {
    // SAFETY: a hint with no effect on program state.
    unsafe { asm!("pause", options(nomem, nostack, preserves_flags)) }
}

/// Asks for a cache line in order to write it, so that a load before the write costs no second trip.
#[inline(always)]
pub fn prefetch_for_write<T>(address: *const T) {
    // SAFETY: a hint, which never faults.
    unsafe { asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags)) }
}

/// The address of the calling thread's control block.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the control block's own address in its first word.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(pure, nomem, nostack)) }
    pointer
}

/// The calling thread's zero-initialized block. Initial-exec storage never allocates.
#[inline(always)]
pub fn thread_block() -> *mut u8 {
    let offset: usize;
    // SAFETY: reads the offset that the loader left in the global offset table.
    unsafe {
        asm!("mov {}, qword ptr [rip + {}.tls@GOTTPOFF]", out(reg) offset, sym THREAD_BLOCK,
            options(pure, nomem, nostack));
    }
    thread_pointer().wrapping_add(offset) as *mut u8
}

/// Makes a system call and returns its result, or minus the error number. `errno` is untouched.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline(always)]
pub unsafe fn syscall(number: libc::c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the caller vouches for the arguments.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// [`syscall`], with asynchronous cancellation enabled around it.
///
/// The unwinder may start at any instruction in that window, so the window is one function with
/// exact unwind information, and its calls bypass the PLT, whose stubs may have none.
///
/// # Safety
/// As for [`syscall`], and no frame between here and the C caller may own a destructor.
#[unsafe(naked)]
pub unsafe extern "C" fn cancellable_syscall(number: libc::c_long, args: &[usize; 6]) -> isize {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 24",
        ".cfi_adjust_cfa_offset 24",
        "mov [rsp], rdi",
        "mov [rsp + 8], rsi",
        "mov edi, 1", // PTHREAD_CANCEL_ASYNCHRONOUS
        "lea rsi, [rsp + 16]",
        "call qword ptr [rip + pthread_setcanceltype@GOTPCREL]",
        "mov rax, [rsp]",
        "mov rcx, [rsp + 8]",
        "mov rdi, [rcx]",
        "mov rsi, [rcx + 8]",
        "mov rdx, [rcx + 16]",
        "mov r10, [rcx + 24]",
        "mov r8, [rcx + 32]",
        "mov r9, [rcx + 40]",
        "syscall",
        "mov [rsp], rax",
        "mov edi, [rsp + 16]",
        "lea rsi, [rsp + 16]",
        "call qword ptr [rip + pthread_setcanceltype@GOTPCREL]",
        "mov rax, [rsp]",
        "add rsp, 24",
        ".cfi_adjust_cfa_offset -24",
        "ret",
        ".cfi_endproc",
    )
}
