//! x86-64. Every locked instruction is a full barrier, so one form serves all orderings.

use core::arch::{asm, naked_asm};
use core::sync::atomic::{Ordering, compiler_fence};

use super::thread_block::{Resolved, THREAD_BLOCK};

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

/// The word at `offset` from the thread pointer.
///
/// # Safety
/// It must be aligned and readable.
#[inline(always)]
pub unsafe fn thread_word(offset: isize) -> u32 {
    let word;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("mov {:e}, fs:[{}]", lateout(reg) word, in(reg) offset,
            options(readonly, nostack, preserves_flags));
    }
    word
}

/// One of the offsets that `thread_block` declares.
#[inline(always)]
pub fn noted_offset<const AT: usize>() -> isize {
    let offset;
    // SAFETY: an aligned load. The word changes once, and its old value stays right.
    unsafe {
        asm!("mov {}, qword ptr [rip + {}.offset + {}]", out(reg) offset, sym THREAD_BLOCK, const AT,
            options(pure, nomem, nostack, preserves_flags));
    }
    offset
}

pub fn noted_offsets() -> *mut isize {
    let address;
    // SAFETY: only computes an address.
    unsafe {
        asm!("lea {}, [rip + {}.offset]", out(reg) address, sym THREAD_BLOCK,
            options(pure, nomem, nostack, preserves_flags));
    }
    address
}

/// Calls the block's TLS descriptor.
#[inline(always)]
pub fn resolve_block() -> Resolved {
    let (offset, descriptor);
    // SAFETY: the descriptor should keep every other register, but glibc before 2.40 lets `malloc`
    // change the vector ones.
    unsafe {
        asm!("call {}", sym call_descriptor, out("rax") offset, out("r11") descriptor,
            out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _, out("xmm4") _,
            out("xmm5") _, out("xmm6") _, out("xmm7") _, out("xmm8") _, out("xmm9") _,
            out("xmm10") _, out("xmm11") _, out("xmm12") _, out("xmm13") _, out("xmm14") _,
            out("xmm15") _, out("xmm16") _, out("xmm17") _, out("xmm18") _, out("xmm19") _,
            out("xmm20") _, out("xmm21") _, out("xmm22") _, out("xmm23") _, out("xmm24") _,
            out("xmm25") _, out("xmm26") _, out("xmm27") _, out("xmm28") _, out("xmm29") _,
            out("xmm30") _, out("xmm31") _, out("k0") _, out("k1") _, out("k2") _,
            out("k3") _, out("k4") _, out("k5") _, out("k6") _, out("k7") _,
        );
    }
    Resolved { offset, descriptor }
}

/// The ABI's sequence, on an aligned stack: the compiler may leave an `asm!` that is on a cold path
/// outside its function's frame. It returns the offset in `rax`, and the descriptor in `r11`.
#[unsafe(naked)]
unsafe extern "C" fn call_descriptor() {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "and rsp, -16",
        "lea rax, [rip + {block}.tls@TLSDESC]",
        "mov r11, rax",
        "call qword ptr [rax + {block}.tls@TLSCALL]",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        block = sym THREAD_BLOCK,
    )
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
