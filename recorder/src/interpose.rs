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
        match has_two_versions
            && !found.is_null()
            && !name.contains("clock")
            && found == version(c"GLIBC_2.2.5")
        {
            true => version(c"GLIBC_2.3.2"),
            false => found,
        }
    });
    // Only a weak symbol or a search can lead a program to a function that its libc lacks.
    let found = if found.is_null() { crate::runtime::unsupported as *mut c_void } else { found };
    slot.store(found, Relaxed);
    found
}

/// Declares a module `next` with the next definitions of these functions. They are looked up at
/// load, or on the first call if that comes earlier.
macro_rules! next {
    ($(fn $name:ident($($type:ty),*) -> $result:ty;)*) => {
        mod next {
            use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

            use super::*;

            #[used]
            #[unsafe(link_section = ".init_array")]
            static AT_LOAD: extern "C" fn() = {
                extern "C" fn look_up() {
                    $($name::look_up();)*
                }
                look_up
            };

            $(mod $name {
                use super::*;

                pub static SLOT: AtomicPtr<libc::c_void> = AtomicPtr::new(first_call as *mut _);

                pub fn look_up() {
                    crate::interpose::look_up(concat!(stringify!($name), "\0"), &SLOT);
                }

                next!(@first_call $name [] [$($type),*] $result);
            }

            #[inline(always)]
            pub fn $name() -> unsafe extern "C" fn($($type),*) -> $result {
                type Function = unsafe extern "C" fn($($type),*) -> $result;
                // SAFETY: the slot always holds a function with this signature.
                unsafe { core::mem::transmute::<*mut libc::c_void, Function>($name::SLOT.load(Relaxed)) }
            })*
        }
    };
    // Names one more parameter. Hygiene keeps the names apart.
    (@first_call $name:ident [$($named:tt)*] [$type:ty $(, $rest:ty)*] $result:ty) => {
        next!(@first_call $name [$($named)* arg: $type,] [$($rest),*] $result);
    };
    (@first_call $name:ident [$($arg:ident: $type:ty,)*] [] $result:ty) => {
        unsafe extern "C" fn first_call($($arg: $type),*) -> $result {
            look_up();
            // SAFETY: the caller keeps the function's contract.
            unsafe { super::$name()($($arg),*) }
        }
    };
}

/// A function's body that runs the first instructions, pushes a frame record, runs the second ones,
/// and calls `$target`.
#[cfg(target_arch = "x86_64")]
macro_rules! call_in_frame {
    ([$($first:literal),*], [$($arguments:expr),*], $target:path $(, $($operands:tt)*)?) => {
        core::arch::naked_asm!(
            ".cfi_startproc", $($first,)*
            "push rbp", ".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16",
            "mov rbp, rsp", ".cfi_def_cfa_register rbp",
            $($arguments,)* "call {target}",
            "leave", ".cfi_def_cfa rsp, 8", "ret", ".cfi_endproc",
            target = sym $target, $($($operands)*)?
        )
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! call_in_frame {
    ([$($first:literal),*], [$($arguments:expr),*], $target:path $(, $($operands:tt)*)?) => {
        core::arch::naked_asm!(
            ".cfi_startproc", $($first,)*
            "stp x29, x30, [sp, -16]!", ".cfi_def_cfa_offset 16",
            ".cfi_offset x29, -16", ".cfi_offset x30, -8", "mov x29, sp",
            $($arguments,)* "bl {target}",
            "ldp x29, x30, [sp], 16", ".cfi_def_cfa_offset 0", ".cfi_restore x29",
            ".cfi_restore x30", "ret", ".cfi_endproc",
            target = sym $target, $($($operands)*)?
        )
    };
}

/// The instructions that pass an `unwind::Caller` after these arguments.
#[cfg(target_arch = "x86_64")]
macro_rules! pass_caller {
    ($a:tt) => {
        "lea rsi, [rsp + 8]; mov rdx, rbp"
    };
    ($a:tt $b:tt) => {
        "lea rdx, [rsp + 8]; mov rcx, rbp"
    };
    ($a:tt $b:tt $c:tt) => {
        "lea rcx, [rsp + 8]; mov r8, rbp"
    };
    ($a:tt $b:tt $c:tt $d:tt) => {
        "lea r8, [rsp + 8]; mov r9, rbp"
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! pass_caller {
    ($a:tt) => {
        "add x1, sp, 16; ldr x2, [sp]"
    };
    ($a:tt $b:tt) => {
        "add x2, sp, 16; ldr x3, [sp]"
    };
    ($a:tt $b:tt $c:tt) => {
        "add x3, sp, 16; ldr x4, [sp]"
    };
    ($a:tt $b:tt $c:tt $d:tt) => {
        "add x4, sp, 16; ldr x5, [sp]"
    };
}

/// Exports a function of up to four arguments that returns `int`, under each of its names. The name
/// before the semicolon is bound to the `unwind::Caller`. The body is an unsafe context, sound because
/// the caller keeps the contract of libc's function.
///
/// With `unless (test)`, a call that passes the test goes straight to the next definition. That saves
/// a jump, which is most of what such a call costs.
macro_rules! wrap {
    ($(fn $name:ident $(| $alias:ident)* ($caller:tt; $arg:ident: $type:ty)
        unless ($test:path) $body:block)*) => {$(
        const _: () = {
            wrap!(@body ($caller; $arg: $type) $body);
            wrap!(@entry [] in_full [$arg] body);
            wrap!(@tested $name $name $type, $test);
            $(wrap!(@tested $alias $name $type, $test);)*
        };
    )*};
    ($(fn $name:ident $(| $alias:ident)* ($caller:tt; $($arg:ident: $type:ty),*) $body:block)*) => {$(
        const _: () = {
            wrap!(@body ($caller; $($arg: $type),*) $body);
            wrap!(@entries [$name $($alias)*] [$($arg)*] body);
        };
    )*};
    (@body ($caller:tt; $($arg:ident: $type:ty),*) $body:block) => {
        #[allow(unsafe_op_in_unsafe_fn)]
        #[unsafe(link_section = ".text.hot")]
        unsafe extern "C" fn body($($arg: $type,)* $caller: crate::unwind::Caller) -> libc::c_int
            $body
    };
    (@tested $name:ident $next:ident $type:ty, $test:path) => {
        #[unsafe(no_mangle)]
        #[unsafe(link_section = ".text.hot")]
        unsafe extern "C" fn $name(object: $type) -> libc::c_int {
            // SAFETY: `in_full` takes this argument, and the caller keeps the function's contract.
            unsafe {
                if $test(object.addr()) {
                    return next::$next()(object);
                }
                core::hint::cold_path();
                // Were this no tail call, stacks would start with a frame of this function.
                type Entry = unsafe extern "C" fn($type) -> libc::c_int;
                core::mem::transmute::<unsafe extern "C" fn(), Entry>(in_full)(object)
            }
        }
    };
    (@entries [$($name:ident)*] $args:tt $body:ident) => {
        $(wrap!(@entry [#[unsafe(no_mangle)]] $name $args $body);)*
    };
    (@entry [$($export:tt)*] $name:ident [$($arg:ident)*] $body:ident) => {
        #[unsafe(naked)]
        $($export)*
        #[unsafe(link_section = ".text.hot")]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            core::arch::naked_asm!(
                ".cfi_startproc", pass_caller!($($arg)*), "jmp {}", ".cfi_endproc", sym $body
            );
            #[cfg(target_arch = "aarch64")]
            call_in_frame!([], [pass_caller!($($arg)*)], $body);
        }
    };
}
