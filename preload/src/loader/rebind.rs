//! Sending calls through the wrappers that come after this library.
//!
//! The loader binds many calls before any constructor runs, so before `symbols` has rewritten
//! anything. This binds those again.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{Elf64_Phdr, dl_phdr_info};
use parkline::sys::elf::{self, Object};

use crate::lookup::objects::is_this_library;
use crate::lookup::symbols::{is_lock_function, our_code};
use crate::lookup::unprotect::{Refused, while_writable};

/// Rebinds every loaded object, if any of this library's symbols now leads to a wrapper.
pub fn to_later_wrappers(ours: &Object) -> Result<(), Refused> {
    unsafe extern "C" fn each(info: *mut dl_phdr_info, _: usize, ours: *mut c_void) -> c_int {
        // SAFETY: the loader describes an object that stays loaded meanwhile, and passes back the
        // argument below.
        unsafe {
            let segments =
                core::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            rebind(&*ours.cast(), (*info).dlpi_addr as usize, segments).is_err().into()
        }
    }
    if ours.functions().all(|symbol| symbol.address() == our_code(symbol)) {
        return Ok(());
    }
    // SAFETY: `each` only reads through the pointer.
    match unsafe { libc::dl_iterate_phdr(Some(each), core::ptr::from_ref(ours).cast_mut().cast()) }
    {
        0 => Ok(()),
        _ => Err(Refused),
    }
}

/// # Safety
/// The segments must be those of the object at `base`, which must stay loaded.
unsafe fn rebind(ours: &Object, base: usize, segments: &[Elf64_Phdr]) -> Result<(), Refused> {
    // SAFETY: the caller's promise.
    let object = unsafe { Object::with_segments(base, segments, elf::glibc_relocates(segments)) };
    let Some(object) = object.filter(|it| !is_this_library(it)) else { return Ok(()) };
    // SAFETY: this library starts with its header.
    let our_segments = unsafe { elf::segments_at(ours.base()) }.unwrap_or_default();
    let our_size = our_segments.iter().map(|it| it.p_vaddr + it.p_memsz).max().unwrap_or(0);

    for (address, wanted) in object.bindings().filter(|(address, _)| address.is_multiple_of(8)) {
        // SAFETY: the loader has written there, and the word is aligned.
        let word = unsafe { AtomicUsize::from_ptr(address as *mut usize) };
        let bound = word.load(Relaxed);
        if bound.wrapping_sub(ours.base()) >= our_size as usize || !is_lock_function(wanted.name())
        {
            continue;
        }
        let Some(symbol) = ours.definition(wanted.name()) else { continue };
        if bound == our_code(symbol) && bound != symbol.address() {
            let write = || word.store(symbol.address(), Relaxed);
            // SAFETY: the caller's promise, and a bound word shows that it has been relocated.
            unsafe { while_writable(&object, segments, address..address + 8, write) }?;
        }
    }
    Ok(())
}
