//! Defining glibc's functions, and calling the originals.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parkline::sys::elf::Name;

use crate::{lookup, runtime};

/// glibc's own code for a function. Any wrapper of it has run before parkline's.
pub struct Original(AtomicUsize);

impl Original {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// `name` ends in a NUL.
    #[inline]
    pub fn address(&self, name: &'static str) -> usize {
        let known = self.0.load(Relaxed);
        if known == 0 { self.look_up(name) } else { known }
    }

    #[cold]
    fn look_up(&self, name: &'static str) -> usize {
        // The functions that name a clock came with 2.30.
        let found = lookup::glibc_code(Name::fixed(name))
            .unwrap_or(runtime::unsupported as *const () as usize);
        self.0.store(found, Relaxed);
        found
    }
}

/// Declares a module `glibc` with the originals of these functions, each found on first use.
macro_rules! originals {
    ($(fn $name:ident($($arg:ident: $type:ty),*);)*) => {
        mod glibc {
            use super::*;

            $(#[inline(never)]
            pub unsafe fn $name($($arg: $type),*) -> libc::c_int {
                type Function = unsafe extern "C" fn($($type),*) -> libc::c_int;
                static ORIGINAL: crate::glibc::Original = crate::glibc::Original::new();
                let address = ORIGINAL.address(concat!(stringify!($name), "\0"));
                // SAFETY: this is the function's signature in glibc; the caller keeps its contract.
                unsafe { core::mem::transmute::<usize, Function>(address)($($arg),*) }
            })*
        }
    };
}

/// Exports a function under each of its names. It returns `int` unless it says otherwise. The body is
/// an unsafe context, sound because the caller keeps the contract of glibc's function of that name.
macro_rules! export {
    ($(fn $name:ident $(| $alias:ident)* ($($args:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        export!(@each [$name $($alias)*] ($($args)*) [$($result,)? libc::c_int,] $body);
    )*};
    (@each [$($name:ident)*] $args:tt $results:tt $body:block) => {
        $(export!(@one $name $args $results $body);)*
    };
    (@one $name:ident ($($arg:ident: $type:ty),* $(,)?) [$result:ty, $($default:ty,)?] $body:block) => {
        #[unsafe(no_mangle)]
        #[allow(unsafe_op_in_unsafe_fn)]
        pub unsafe extern "C" fn $name($($arg: $type),*) -> $result {
            #[inline(always)]
            unsafe fn serve($($arg: $type),*) -> $result $body

            #[cold]
            #[inline(never)]
            unsafe extern "C" fn decide($($arg: $type),*) -> $result {
                type Function = unsafe extern "C" fn($($type),*) -> $result;
                static NEXT: core::sync::atomic::AtomicUsize = core::sync::atomic::AtomicUsize::new(0);
                match crate::host::detour(&NEXT, concat!(stringify!($name), "\0")) {
                    Some(next) => core::mem::transmute::<usize, Function>(next)($($arg),*),
                    None => serve($($arg),*),
                }
            }

            if crate::host::is_surely_served() { serve($($arg),*) } else { decide($($arg),*) }
        }
    };
}
