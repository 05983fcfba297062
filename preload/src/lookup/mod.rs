//! The loaded objects and their symbols, without the loader's help.

pub mod objects;
pub mod symbols;
pub mod unprotect;

use core::ffi::c_long;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use objects::is_this_library;
pub use objects::runs_on_glibc;
use parkline::sys::elf::Name;
pub use symbols::{glibc_code, our_code, this_library};

/// The address of the next definition of a function, which is kept in `known`. `name` ends in a NUL.
#[inline]
pub fn next(known: &AtomicUsize, name: &'static str) -> Option<usize> {
    match known.load(Relaxed) {
        0 => find_next(known, name),
        address => Some(address),
    }
}

type Syscall = unsafe extern "C" fn(c_long, ...) -> c_long;

/// The next definition of `syscall`.
#[inline]
pub fn next_syscall() -> Syscall {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    // SAFETY: that is its type.
    unsafe {
        core::mem::transmute::<usize, Syscall>(
            next(&NEXT, "syscall\0").unwrap_or_else(|| parkline::sys::broken()),
        )
    }
}

#[cold]
fn find_next(known: &AtomicUsize, name: &'static str) -> Option<usize> {
    let name = Name::fixed(name);
    let mut later = objects::all().skip_while(|object| !is_this_library(object)).skip(1);
    let found =
        later.find_map(|it| Some(it.definition(name)?.address())).or_else(|| glibc_code(name))?;
    // Helgrind and DRD count a swap as a read.
    known.swap(found, Relaxed);
    Some(found)
}
