//! The program or shared library that this copy of parkline is part of, and the memory that must
//! outlive it if `dlclose` unloads it.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{self, null_mut};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};
use std::io::Write;

use super::memory;

/// Bytes in the [`lasting_block`].
pub const LASTING_SIZE: usize = 36 << 10;
/// Copies that use one name share a block, so the number changes with the block's layout.
const LASTING_NAME: &CStr = c"parkline-lasting-block-2";

#[repr(align(128))]
struct Block([AtomicU8; LASTING_SIZE]);

static IS_UNLOADABLE: AtomicBool = AtomicBool::new(false);
/// The block of a module that is never unloaded.
static OWN_BLOCK: Block = Block([const { AtomicU8::new(0) }; _]);
static LASTING: AtomicPtr<u8> = AtomicPtr::new(null_mut());

/// Whether this copy is in a shared library that lacks the `nodelete` flag. False before load.
pub fn is_unloadable() -> bool {
    IS_UNLOADABLE.load(Relaxed)
}

/// Memory, aligned to 128 bytes, that began as zeroes and is never unmapped, so a lock may point to
/// it. All unloadable copies in a process share one. Null before load, or if there was no memory.
#[inline(always)]
pub fn lasting_block() -> *mut u8 {
    LASTING.load(Relaxed)
}

pub(super) fn at_load() {
    // SAFETY: the callback takes no data.
    let unloadable = unsafe { libc::dl_iterate_phdr(Some(judge), null_mut()) } == UNLOADABLE;
    IS_UNLOADABLE.store(unloadable, Relaxed);
    let block =
        if unloadable { find_or_map_block() } else { Some(OWN_BLOCK.0.as_ptr().cast_mut().cast()) };
    LASTING.store(block.unwrap_or(null_mut()), Relaxed);
}

const ANOTHER: c_int = 0;
const PERMANENT: c_int = 1;
const UNLOADABLE: c_int = 2;

/// Says what one loaded module is.
unsafe extern "C" fn judge(module: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    const DT_FLAGS_1: u64 = 0x6fff_fffb;
    const DF_1_NODELETE: u64 = 8;
    // SAFETY: the loader describes a mapped module, whose dynamic section ends with a tag of 0.
    unsafe {
        let module = &*module;
        let segments = core::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into());
        let ours = (ptr::from_ref(&LASTING).addr() as u64).wrapping_sub(module.dlpi_addr);
        let of_type = |kind| segments.iter().filter(move |segment| segment.p_type == kind);
        if !of_type(libc::PT_LOAD).any(|load| ours.wrapping_sub(load.p_vaddr) < load.p_memsz) {
            return ANOTHER;
        }
        let is_pinned = of_type(libc::PT_DYNAMIC).any(|dynamic| {
            let entries = module.dlpi_addr.wrapping_add(dynamic.p_vaddr) as *const [u64; 2];
            (0..)
                .map(|index| *entries.add(index))
                .take_while(|&[tag, _]| tag != 0)
                .any(|[tag, flags]| tag == DT_FLAGS_1 && flags & DF_1_NODELETE != 0)
        });
        let is_program = module.dlpi_name.is_null() || *module.dlpi_name == 0;
        if is_program || is_pinned { PERMANENT } else { UNLOADABLE }
    }
}

/// Finds the block of an earlier copy, so that reloading leaks nothing. Its address is kept as the
/// folder of a message domain: that is libc's one map of names that outlives a module, is safe among
/// threads, and is not passed to other programs. The loader runs one constructor at a time.
fn find_or_map_block() -> Option<*mut u8> {
    unsafe extern "C" {
        fn bindtextdomain(domain: *const c_char, folder: *const c_char) -> *const c_char;
    }
    // SAFETY: a null folder only asks, and the answer is null or a C string. An unknown domain has
    // the default folder, which is not a number.
    let known = unsafe {
        let folder = bindtextdomain(LASTING_NAME.as_ptr(), ptr::null());
        (!folder.is_null()).then(|| CStr::from_ptr(folder))
    };
    if let Some(address) = known.and_then(|text| text.to_str().ok()?.parse().ok()) {
        return Some(ptr::with_exposed_provenance_mut(address));
    }
    let block = memory::map_zeroes(LASTING_SIZE)?;
    let mut text = [0u8; 24];
    write!(&mut text[..], "{}", block.expose_provenance()).ok()?;
    // SAFETY: an address has at most 20 digits, so the text ends with a zero. libc copies it.
    unsafe { bindtextdomain(LASTING_NAME.as_ptr(), text.as_ptr().cast()) };
    Some(block)
}
