//! The loaded objects, read from the loader's list without its lock.

use core::ffi::{c_char, c_int};

use parkline::sys::elf::{self, Dynamic, Name, Object};
use parkline::weak_address;

/// The public part of `struct link_map`, in glibc and in musl.
#[repr(C)]
struct LinkMap {
    base: usize,
    path: *const c_char,
    dynamic: *const Dynamic,
    next: *const LinkMap,
}

/// The start of `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: c_int,
    first: *const LinkMap,
}

unsafe extern "C" {
    static _DYNAMIC: Dynamic;
    /// It does nothing where it is missing: see link.rs.
    fn _dl_find_object(address: *const Dynamic, found: *mut [usize; 16]) -> c_int;
}

pub fn is_this_library(object: &Object) -> bool {
    object.dynamic() == &raw const _DYNAMIC
}

/// Before 2.34, glibc's locks are in a library of their own.
pub fn is_glibc(object: &Object) -> bool {
    object.has_soname("libc.so.6") || object.has_soname("libpthread.so.0")
}

fn first() -> *const LinkMap {
    // SAFETY: the loader fills these in before it runs anyone's code.
    unsafe {
        let musl = (weak_address!("_dl_debug_addr") as *const *const Rendezvous).as_ref();
        let list = musl.copied().unwrap_or(weak_address!("_r_debug") as *const Rendezvous);
        list.as_ref().map_or(core::ptr::null(), |list| list.first)
    }
}

/// Whether the loader has added the base to the addresses in an object's dynamic section. musl's never
/// does. glibc's skips read-only sections from 2.35 on, which is also when it can tell their segments.
fn is_relocated(map: &LinkMap) -> bool {
    const START: usize = 1;
    let mut found = [0; 16];
    // SAFETY: it gives the start of a loaded object, or leaves 0 there.
    unsafe {
        _dl_find_object(map.dynamic, &mut found);
        runs_on_glibc() && elf::segments_at(found[START]).is_none_or(elf::glibc_relocates)
    }
}

pub fn runs_on_glibc() -> bool {
    weak_address!("gnu_get_libc_release") != 0
}

/// The program and its libraries, in the order that the loader searches them. Those that it started
/// with come first, and are never unloaded.
pub fn all() -> impl Iterator<Item = Object> {
    let vdso = parkline::sys::keeping_errno(Object::vdso).map(|vdso| vdso.dynamic());
    let mut next = first();
    let maps = core::iter::from_fn(move || {
        // SAFETY: callers stop at an object that the program started with, if any will do.
        let map = unsafe { next.as_ref() }?;
        next = map.next;
        Some(map)
    });
    // SAFETY: as above.
    maps.filter(move |map| Some(map.dynamic) != vdso)
        .map(|map| unsafe { Object::new(map.base, map.dynamic, is_relocated(map)) })
}

/// [`all`], up to and including the last part of glibc.
pub fn up_to_glibc() -> impl Iterator<Item = Object> {
    let (mut objects, mut has_libc, mut has_threads) = (all(), false, false);
    core::iter::from_fn(move || {
        let object = (!has_libc || !has_threads).then(|| objects.next())??;
        if is_glibc(&object) {
            has_libc |= object.has_soname("libc.so.6");
            has_threads |= object.definition(Name::fixed("pthread_create\0")).is_some();
        }
        Some(object)
    })
}
