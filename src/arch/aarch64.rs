//! aarch64. Each read-modify-write acquires and releases: one LSE instruction where the processor
//! has them, and an `ldaxr`/`stlxr` loop elsewhere. The two forms may meet on one word.

use core::arch::{asm, naked_asm};
use core::sync::atomic::{AtomicBool, Ordering};

use super::thread_block::{Resolved, THREAD_BLOCK};

/// False until [`detect_features`] has run, which only costs speed.
static HAS_LSE: AtomicBool = AtomicBool::new(false);

#[inline(always)]
fn has_lse() -> bool {
    cfg!(target_feature = "lse") || HAS_LSE.load(Ordering::Relaxed)
}

/// Switches to the LSE instructions if the processor has them.
pub fn detect_features() {
    // SAFETY: reads the auxiliary vector, which always holds this entry.
    let capabilities = unsafe { libc::getauxval(libc::AT_HWCAP) };
    HAS_LSE.store(capabilities & libc::HWCAP_ATOMICS != 0, Ordering::Relaxed);
}

macro_rules! operations {
    ($module:ident, $atomic:ident, $int:ty, $r:literal) => {
        pub mod $module {
            use core::arch::asm;
            use core::sync::atomic::$atomic;

            #[inline(always)]
            pub fn compare_and_swap(word: &$atomic, old: $int, new: $int) -> $int {
                let found;
                // SAFETY: an atomic access to a live, aligned atomic; LSE only where present.
                unsafe {
                    if super::has_lse() {
                        asm!(".arch_extension lse",
                            concat!("casal {1:", $r, "}, {2:", $r, "}, [{0}]"),
                            in(reg) word.as_ptr(), inout(reg) old => found, in(reg) new,
                            options(nostack, preserves_flags));
                    } else {
                        asm!(concat!("2: ldaxr {1:", $r, "}, [{0}]"),
                            concat!("cmp {1:", $r, "}, {2:", $r, "}"),
                            "b.ne 3f",
                            concat!("stlxr {4:w}, {3:", $r, "}, [{0}]"),
                            "cbnz {4:w}, 2b",
                            "3:",
                            in(reg) word.as_ptr(), out(reg) found, in(reg) old, in(reg) new,
                            out(reg) _, options(nostack));
                    }
                }
                found
            }

            #[inline(always)]
            pub fn exchange(word: &$atomic, value: $int) -> $int {
                let found;
                // SAFETY: an atomic access to a live, aligned atomic; LSE only where present.
                unsafe {
                    if super::has_lse() {
                        asm!(".arch_extension lse",
                            concat!("swpal {2:", $r, "}, {1:", $r, "}, [{0}]"),
                            in(reg) word.as_ptr(), out(reg) found, in(reg) value,
                            options(nostack, preserves_flags));
                    } else {
                        asm!(concat!("2: ldaxr {1:", $r, "}, [{0}]"),
                            concat!("stlxr {3:w}, {2:", $r, "}, [{0}]"),
                            "cbnz {3:w}, 2b",
                            in(reg) word.as_ptr(), out(reg) found, in(reg) value, out(reg) _,
                            options(nostack, preserves_flags));
                    }
                }
                found
            }

            #[inline(always)]
            pub fn add(word: &$atomic, value: $int) -> $int {
                let found;
                // SAFETY: an atomic access to a live, aligned atomic; LSE only where present.
                unsafe {
                    if super::has_lse() {
                        asm!(".arch_extension lse",
                            concat!("ldaddal {2:", $r, "}, {1:", $r, "}, [{0}]"),
                            in(reg) word.as_ptr(), out(reg) found, in(reg) value,
                            options(nostack, preserves_flags));
                    } else {
                        asm!(concat!("2: ldaxr {1:", $r, "}, [{0}]"),
                            concat!("add {3:", $r, "}, {1:", $r, "}, {2:", $r, "}"),
                            concat!("stlxr {4:w}, {3:", $r, "}, [{0}]"),
                            "cbnz {4:w}, 2b",
                            in(reg) word.as_ptr(), out(reg) found, in(reg) value, out(reg) _,
                            out(reg) _, options(nostack, preserves_flags));
                    }
                }
                found
            }
        }
    };
}

operations!(word32, AtomicU32, u32, "w");
operations!(word64, AtomicU64, u64, "x");

/// A memory fence.
#[inline(always)]
pub fn fence(order: Ordering) {
    // SAFETY: barriers have no effect on program state.
    unsafe {
        if order == Ordering::Acquire {
            asm!("dmb ishld", options(nostack, preserves_flags));
        } else {
            asm!("dmb ish", options(nostack, preserves_flags));
        }
    }
}

/// Tells the processor that this is a polling loop. `yield` does nothing on most cores.
#[inline(always)]
pub fn pause() {
    // SAFETY: a pipeline flush with no effect on program state.
    unsafe { asm!("isb", options(nomem, nostack, preserves_flags)) }
}

/// Asks for a cache line in order to write it, so that a load before the write costs no second trip.
#[inline(always)]
pub fn prefetch_for_write<T>(address: *const T) {
    // SAFETY: a hint, which never faults.
    unsafe { asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, preserves_flags)) }
}

/// The address of the calling thread's control block.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: reads a register that user space may always read.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(pure, nomem, nostack)) }
    pointer
}

/// The word at `offset` from the thread pointer.
///
/// # Safety
/// It must be aligned and readable.
#[inline(always)]
pub unsafe fn thread_word(offset: isize) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { (thread_pointer().wrapping_add_signed(offset) as *const u32).read_volatile() }
}

/// One of the offsets that `thread_block` declares.
#[inline(always)]
pub fn noted_offset<const AT: usize>() -> isize {
    let offset;
    // SAFETY: an aligned load. The word changes once, and its old value stays right.
    unsafe {
        asm!("adrp {0}, {1}.offset + {2}", "ldr {0}, [{0}, :lo12:{1}.offset + {2}]",
            out(reg) offset, sym THREAD_BLOCK, const AT,
            options(pure, nomem, nostack, preserves_flags));
    }
    offset
}

pub fn noted_offsets() -> *mut isize {
    let address;
    // SAFETY: only computes an address.
    unsafe {
        asm!("adrp {0}, {1}.offset", "add {0}, {0}, :lo12:{1}.offset",
            out(reg) address, sym THREAD_BLOCK, options(pure, nomem, nostack, preserves_flags));
    }
    address
}

/// Calls the block's TLS descriptor.
#[cold]
#[inline(never)]
pub fn resolve_block() -> Resolved {
    let (offset, descriptor);
    // SAFETY: the ABI's sequence. It keeps the other general registers, but may call `malloc`, and
    // does not keep SVE's.
    unsafe {
        asm!("adrp x0, :tlsdesc:{block}.tls",
            "ldr x1, [x0, :tlsdesc_lo12:{block}.tls]",
            "add x0, x0, :tlsdesc_lo12:{block}.tls",
            "mov x2, x0",
            ".tlsdesccall {block}.tls",
            "blr x1",
            block = sym THREAD_BLOCK, out("x0") offset, out("x2") descriptor, clobber_abi("C"));
    }
    Resolved { offset, descriptor }
}

/// Makes a system call and returns its result, or minus the error number. `errno` is untouched.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline(never)]
pub unsafe fn syscall(number: libc::c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention, which clears SVE's predicates and the upper parts of
    // its vectors. The caller vouches for the arguments.
    unsafe {
        asm!("svc 0", in("x8") number, inlateout("x0") args[0] => result, in("x1") args[1],
            in("x2") args[2], in("x3") args[3], in("x4") args[4], in("x5") args[5],
            clobber_abi("C"), options(nostack));
    }
    result
}

/// [`syscall`], with asynchronous cancellation enabled around it.
///
/// The unwinder may start at any instruction in that window, so the window is one function with
/// exact unwind information, and its calls bypass the PLT, whose stubs have none.
///
/// # Safety
/// As for [`syscall`], and no frame between here and the C caller may own a destructor.
#[unsafe(naked)]
pub unsafe extern "C" fn cancellable_syscall(number: libc::c_long, args: &[usize; 6]) -> isize {
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, -48]!",
        ".cfi_def_cfa_offset 48",
        ".cfi_offset 29, -48",
        ".cfi_offset 30, -40",
        "mov x29, sp",
        "stp x0, x1, [sp, 16]",
        "mov w0, 1", // PTHREAD_CANCEL_ASYNCHRONOUS
        "add x1, sp, 32",
        "adrp x9, :got:pthread_setcanceltype",
        "ldr x9, [x9, :got_lo12:pthread_setcanceltype]",
        "blr x9",
        "ldp x8, x9, [sp, 16]",
        "ldp x0, x1, [x9]",
        "ldp x2, x3, [x9, 16]",
        "ldp x4, x5, [x9, 32]",
        "svc 0",
        "str x0, [sp, 16]",
        "ldr w0, [sp, 32]",
        "add x1, sp, 32",
        "adrp x9, :got:pthread_setcanceltype",
        "ldr x9, [x9, :got_lo12:pthread_setcanceltype]",
        "blr x9",
        "ldr x0, [sp, 16]",
        "ldp x29, x30, [sp], 48",
        ".cfi_restore 29",
        ".cfi_restore 30",
        ".cfi_def_cfa_offset 0",
        "ret",
        ".cfi_endproc",
    )
}
