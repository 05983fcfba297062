//! Defining glibc's functions, and calling the originals.

use core::ffi::{CStr, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// The next definition of a name after this library's.
pub struct Original {
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Original {
    /// `name` ends in a NUL.
    pub const fn new(name: &'static str) -> Self {
        Self { name, address: AtomicPtr::new(core::ptr::null_mut()) }
    }

    #[inline]
    pub fn address(&self) -> *mut c_void {
        let known = self.address.load(Relaxed);
        if known.is_null() { self.look_up() } else { known }
    }

    #[cold]
    fn look_up(&self) -> *mut c_void {
        /// x86-64 also has an older condvar ABI, which `dlsym` may pick.
        const CURRENT_CONDVAR: &CStr = c"GLIBC_2.3.2";
        let name = self.name.as_ptr().cast();
        let versioned = self.name.starts_with("pthread_cond_") && !self.name.contains("clock");
        // SAFETY: both names are C strings.
        let found = parkline::sys::keeping_errno(|| unsafe {
            let mut found = core::ptr::null_mut();
            if cfg!(target_arch = "x86_64") && versioned {
                found = libc::dlvsym(libc::RTLD_NEXT, name, CURRENT_CONDVAR.as_ptr());
            }
            if found.is_null() { libc::dlsym(libc::RTLD_NEXT, name) } else { found }
        });
        if found.is_null() {
            parkline::sys::broken();
        }
        self.address.store(found, Relaxed);
        found
    }
}

/// Declares a module `glibc` with the originals of these functions. They are looked up at load,
/// or on first use if that comes earlier.
macro_rules! originals {
    ($(fn $name:ident($($arg:ident: $type:ty),*);)*) => {
        mod glibc {
            use super::*;

            #[allow(non_upper_case_globals)]
            mod slot {
                use crate::glibc::Original;
                $(pub static $name: Original = Original::new(concat!(stringify!($name), "\0"));)*
            }

            #[used]
            #[unsafe(link_section = ".init_array")]
            static AT_LOAD: extern "C" fn() = {
                extern "C" fn look_up() {
                    $(slot::$name.address();)*
                }
                look_up
            };

            $(#[inline(never)]
            pub unsafe fn $name($($arg: $type),*) -> libc::c_int {
                type Function = unsafe extern "C" fn($($type),*) -> libc::c_int;
                // SAFETY: this is the function's signature in glibc; the caller keeps its contract.
                unsafe {
                    core::mem::transmute::<*mut libc::c_void, Function>(slot::$name.address())($($arg),*)
                }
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
