//! Defining libc's functions, and calling the definitions that come next.

use core::ffi::c_void;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// The definition of `name`, which ends in a NUL, that a program would get without this library.
#[cold]
pub fn look_up(name: &str, slot: &AtomicPtr<c_void>) -> *mut c_void {
    let symbol = name.as_ptr().cast();
    let has_two_versions = cfg!(target_arch = "x86_64") && name.starts_with("pthread_cond_");
    // SAFETY: the names are C strings.
    let found = parkline::sys::keeping_errno(|| unsafe {
        let found = libc::dlsym(libc::RTLD_NEXT, symbol);
        let version = |it: &core::ffi::CStr| libc::dlvsym(libc::RTLD_NEXT, symbol, it.as_ptr());
        // Before 2.36, `dlsym` may pick the older condvar ABI.
        match has_two_versions && !name.contains("clock") && found == version(c"GLIBC_2.2.5") {
            true => version(c"GLIBC_2.3.2"),
            false => found,
        }
    });
    if found.is_null() {
        parkline::sys::broken();
    }
    slot.store(found, Relaxed);
    found
}

/// Declares a module `next` with the next definitions of these functions. They are looked up at
/// load, or on first use if that comes earlier.
macro_rules! next {
    ($(fn $name:ident($($type:ty),*) -> $result:ty;)*) => {
        mod next {
            use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

            use super::*;

            #[used]
            #[unsafe(link_section = ".init_array")]
            static AT_LOAD: extern "C" fn() = {
                extern "C" fn look_up() {
                    $($name();)*
                }
                look_up
            };

            $(pub mod $name {
                use super::*;

                pub(super) static SLOT: AtomicPtr<libc::c_void> = AtomicPtr::new(core::ptr::null_mut());

                /// The definition, if it has been looked up.
                #[inline(always)]
                pub fn known() -> Option<unsafe extern "C" fn($($type),*) -> $result> {
                    type Function = unsafe extern "C" fn($($type),*) -> $result;
                    // SAFETY: this is the function's signature in libc.
                    unsafe { core::mem::transmute::<*mut libc::c_void, Option<Function>>(SLOT.load(Relaxed)) }
                }
            }

            #[inline(always)]
            pub fn $name() -> unsafe extern "C" fn($($type),*) -> $result {
                loop {
                    match $name::known() {
                        Some(function) => return function,
                        None => crate::interpose::look_up(concat!(stringify!($name), "\0"), &$name::SLOT),
                    };
                }
            })*
        }
    };
}

/// A function's body that pushes a frame record, runs the given instructions, and calls `$target`
/// with the address just above the record as its first argument.
#[cfg(target_arch = "x86_64")]
macro_rules! call_with_caller {
    ([$($first:literal),*], [$($arguments:literal),*], $target:path $(, $($operands:tt)*)?) => {
        core::arch::naked_asm!(
            ".cfi_startproc", $($first,)*
            "push rbp", ".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16",
            "mov rbp, rsp", ".cfi_def_cfa_register rbp",
            $($arguments,)* "lea rdi, [rbp + 16]", "call {target}",
            "leave", ".cfi_def_cfa rsp, 8", "ret", ".cfi_endproc",
            target = sym $target, $($($operands)*)?
        )
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! call_with_caller {
    ([$($first:literal),*], [$($arguments:literal),*], $target:path $(, $($operands:tt)*)?) => {
        core::arch::naked_asm!(
            ".cfi_startproc", $($first,)*
            "stp x29, x30, [sp, -16]!", ".cfi_def_cfa_offset 16",
            ".cfi_offset x29, -16", ".cfi_offset x30, -8", "mov x29, sp",
            $($arguments,)* "add x0, sp, 16", "bl {target}",
            "ldp x29, x30, [sp], 16", ".cfi_def_cfa_offset 0", ".cfi_restore x29",
            ".cfi_restore x30", "ret", ".cfi_endproc",
            target = sym $target, $($($operands)*)?
        )
    };
}

/// Exports a function of up to four arguments that returns `int`, under each of its names. The name
/// before the semicolon is bound to the `unwind::Caller`. The body is an unsafe context, sound because
/// the caller keeps the contract of libc's function.
macro_rules! wrap {
    ($(fn $name:ident $(| $alias:ident)* ($caller:tt; $($arg:ident: $type:ty),*) $body:block)*) => {$(
        const _: () = {
            #[allow(unsafe_op_in_unsafe_fn)]
            #[unsafe(link_section = ".text.hot")]
            unsafe extern "C" fn body($caller: crate::unwind::Caller, $($arg: $type),*) -> libc::c_int
                $body
            wrap!(@entry $name body);
            $(wrap!(@entry $alias body);)*
        };
    )*};
    (@entry $name:ident $body:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        #[unsafe(link_section = ".text.hot")]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                ".cfi_startproc", "mov r9, rcx", "mov r8, rdx", "mov rcx, rsi", "mov rdx, rdi",
                "lea rdi, [rsp + 8]", "mov rsi, rbp", "jmp {}", ".cfi_endproc", sym $body
            );
            #[cfg(target_arch = "aarch64")]
            call_with_caller!([], ["mov x5, x3", "mov x4, x2", "mov x3, x1", "mov x2, x0", "ldr x1, [sp]"], $body);
        }
    };
}
