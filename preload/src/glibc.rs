//! Defining glibc's functions, and calling the originals.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::loader::{self, Name};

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
        // SAFETY: a static C string.
        let name = unsafe { Name::new(name.as_ptr().cast()) };
        let found = loader::glibc_code(name).unwrap_or_else(|| parkline::sys::broken());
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

/// Exports a function that returns `int` under each of its names. The body is an unsafe context,
/// sound because the caller keeps the contract of glibc's function of that name.
macro_rules! export {
    ($($(#[$meta:meta])* fn $name:ident $(| $alias:ident)* ($($args:tt)*) $body:block)*) => {$(
        export!(@one $(#[$meta])* $name ($($args)*) $body);
        export!(@each [$($alias)*] ($($args)*) $body);
    )*};
    (@each [$($alias:ident)*] $args:tt $body:block) => {
        $(export!(@one $alias $args $body);)*
    };
    (@one $(#[$meta:meta])* $name:ident ($($arg:ident: $type:ty),* $(,)?) $body:block) => {
        $(#[$meta])*
        #[unsafe(no_mangle)]
        #[allow(unsafe_op_in_unsafe_fn)]
        pub unsafe extern "C" fn $name($($arg: $type),*) -> libc::c_int $body
    };
}
