//! The program or shared library that this copy of parkline is part of, and the memory that all copies
//! in a process share, which outlives any that `dlclose` unloads.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{self, null_mut};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32};
use std::io::Write;

use super::elf::Object;
use super::memory;

/// Bytes in the [`reader_table`].
pub const TABLE_SIZE: usize = 36 << 10;
pub const LARGEST_PAGE: usize = if cfg!(target_arch = "aarch64") { 64 << 10 } else { 4 << 10 };
/// Copies that use one name share a block, so the number changes with the block's layout.
const BLOCK_NAME: &CStr = c"parkline-lasting-block-3";

/// It begins as zeroes, and is never unmapped.
#[repr(C, align(128))]
struct Block {
    table: [AtomicU8; TABLE_SIZE],
    /// Holds a whole page.
    room: [AtomicU32; 2 * LARGEST_PAGE / 4],
    lineage: Lineage,
}

/// What `process` knows of forks.
#[repr(C)]
pub(super) struct Lineage {
    /// At least the greatest generation of this process and its ancestors.
    pub latest: AtomicU32,
    /// The generation in which the last `fork` began, or 0.
    pub forked_in: AtomicU32,
    /// One more than the `pthread_key_t` under which a thread that forks leaves its identity, or 0.
    pub identity_key: AtomicU32,
}

static IS_ONLY_COPY: AtomicBool = AtomicBool::new(false);
static IS_UNLOADABLE: AtomicBool = AtomicBool::new(false);
// SAFETY: zeroes are a valid `Block`.
static OWN_BLOCK: Block = unsafe { core::mem::zeroed() };
/// The only copy keeps this beside its other variables, as a page fault is most of what loading costs.
// SAFETY: as above.
static OWN_LINEAGE: Lineage = unsafe { core::mem::zeroed() };
static BLOCK: AtomicPtr<Block> = AtomicPtr::new(null_mut());

/// Promises, before load, that no other copy of the library uses this one's locks.
pub fn assume_only_copy() {
    IS_ONLY_COPY.store(true, Relaxed);
}

pub(super) fn is_only_copy() -> bool {
    IS_ONLY_COPY.load(Relaxed)
}

/// Whether this copy is in a shared library that lacks the `nodelete` flag. False before load.
pub fn is_unloadable() -> bool {
    IS_UNLOADABLE.load(Relaxed)
}

/// Memory that a lock may point to, aligned to 128 bytes. Null before load, or if there was no memory.
#[inline(always)]
pub fn reader_table() -> *mut u8 {
    BLOCK.load(Relaxed).cast()
}

fn block() -> &'static Block {
    // SAFETY: a block is never unmapped.
    unsafe { BLOCK.load(Relaxed).as_ref() }.unwrap_or(&OWN_BLOCK)
}

pub(super) fn lineage() -> &'static Lineage {
    if is_only_copy() { &OWN_LINEAGE } else { &block().lineage }
}

/// The first word of a page that holds nothing else.
pub(super) fn lone_word() -> &'static AtomicU32 {
    let room = &block().room;
    &room[room.as_ptr().addr().wrapping_neg() % LARGEST_PAGE / size_of::<AtomicU32>()]
}

pub(super) fn at_load() {
    let own = ptr::from_ref(&OWN_BLOCK).cast_mut();
    if is_only_copy() {
        return BLOCK.store(own, Relaxed);
    }
    // SAFETY: the callback takes no data.
    let unloadable = unsafe { libc::dl_iterate_phdr(Some(judge), null_mut()) } == UNLOADABLE;
    IS_UNLOADABLE.store(unloadable, Relaxed);
    let make = || {
        if unloadable {
            memory::map_zeroes(size_of::<Block>()).map(|it| it.cast())
        } else {
            Some(own)
        }
    };
    BLOCK.store(find_block_or(make).unwrap_or(null_mut()), Relaxed);
}

const ANOTHER: c_int = 0;
const PERMANENT: c_int = 1;
const UNLOADABLE: c_int = 2;

/// Says what one loaded module is.
unsafe extern "C" fn judge(module: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    // SAFETY: the loader describes a mapped module. None of its tables is read.
    unsafe {
        let module = &*module;
        let segments = core::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into());
        let ours = (ptr::from_ref(&BLOCK).addr() as u64).wrapping_sub(module.dlpi_addr);
        let mut loads = segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        if !loads.any(|load| ours.wrapping_sub(load.p_vaddr) < load.p_memsz) {
            return ANOTHER;
        }
        let object = Object::with_segments(module.dlpi_addr as usize, segments, true);
        let is_program = module.dlpi_name.is_null() || *module.dlpi_name == 0;
        if is_program || object.is_some_and(|it| it.is_pinned()) { PERMANENT } else { UNLOADABLE }
    }
}

/// The block's address is kept as the folder of a message domain: that is libc's one map of names that
/// outlives a module, is safe among threads, and is not passed to other programs. The loader runs one
/// constructor at a time.
fn find_block_or(make: impl FnOnce() -> Option<*mut Block>) -> Option<*mut Block> {
    unsafe extern "C" {
        fn bindtextdomain(domain: *const c_char, folder: *const c_char) -> *const c_char;
    }
    // SAFETY: a null folder only asks, and the answer is null or a C string. An unknown domain has
    // the default folder, which is not a number.
    let known = unsafe {
        let folder = bindtextdomain(BLOCK_NAME.as_ptr(), ptr::null());
        (!folder.is_null()).then(|| CStr::from_ptr(folder))
    };
    if let Some(address) = known.and_then(|text| text.to_str().ok()?.parse().ok()) {
        return Some(ptr::with_exposed_provenance_mut(address));
    }
    let (block, mut text, mut key) = (make()?, [0u8; 24], 0);
    write!(&mut text[..], "{}", block.expose_provenance()).ok()?;
    // SAFETY: an address has at most 20 digits, so the text ends with a zero. libc copies it.
    unsafe {
        bindtextdomain(BLOCK_NAME.as_ptr(), text.as_ptr().cast());
        if libc::pthread_key_create(&mut key, None) == 0 {
            (*block).lineage.identity_key.store(key + 1, Relaxed);
        }
    }
    Some(block)
}
