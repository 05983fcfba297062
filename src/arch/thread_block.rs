//! Each thread's block of thread-local storage, and the two ways to it.
//!
//! One initial-exec access would make all of its module's thread-local data static, and `dlopen`
//! has under 2 KiB of that to give. So the block is found through a TLS descriptor, which leaves
//! the choice to the linker and the loader. Where they choose static storage, as they do for a
//! program and for all that it loads at its start, the block has one offset from every thread
//! pointer. That offset is noted at load, and from then on costs what initial-exec would: one load.
//!
//! With dynamic storage, a thread's first use of the descriptor calls `malloc`. So only what may
//! allocate on glibc too uses the block there.

use core::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use super::cpu;

/// Bytes in the block. With the standard library's own data it stays within the 512 bytes for which
/// glibc tries static storage even in `dlopen`.
pub const THREAD_BLOCK_SIZE: usize = 416;

/// Names the block after a Rust symbol, so that two versions of the crate can share a program.
pub(super) static THREAD_BLOCK: u8 = 0;

// The offsets are declared here because a hidden symbol is reached without the global offset table.
core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",%nobits",
    ".globl {name}.tls",
    ".hidden {name}.tls",
    ".type {name}.tls,%object",
    ".balign 16",
    "{name}.tls: .zero {size}",
    ".popsection",
    ".pushsection .bss,\"aw\",%nobits",
    ".globl {name}.offset",
    ".hidden {name}.offset",
    ".balign 8",
    "{name}.offset: .zero 16",
    ".popsection",
    name = sym THREAD_BLOCK,
    size = const THREAD_BLOCK_SIZE,
);

/// An offset from the thread pointer that is the same in all threads. It is 0 until it is noted.
pub struct NotedOffset<const AT: usize>;

const BLOCK_OFFSET: NotedOffset<0> = NotedOffset;
/// To the thread's id in libc's control block.
pub const ID_OFFSET: NotedOffset<8> = NotedOffset;

impl<const AT: usize> NotedOffset<AT> {
    #[inline(always)]
    pub fn get(self) -> isize {
        cpu::noted_offset::<AT>()
    }

    /// A later `get` in the same function may still give 0.
    pub fn note(self, offset: isize) {
        // SAFETY: the word is one of the aligned two that are declared above.
        unsafe { AtomicIsize::from_ptr(cpu::noted_offsets().byte_add(AT)) }.store(offset, Relaxed);
    }
}

/// What a use of the descriptor gave.
pub(super) struct Resolved {
    /// From the calling thread's pointer to its block.
    pub offset: isize,
    /// The descriptor's address, or the offset again if the linker has replaced the call.
    pub descriptor: isize,
}

/// The calling thread's zero-initialized block.
#[inline(always)]
pub fn thread_block() -> *mut u8 {
    let mut offset = BLOCK_OFFSET.get();
    if offset == 0 {
        core::hint::cold_path();
        offset = cpu::resolve_block().offset;
    }
    cpu::thread_pointer().wrapping_add_signed(offset) as *mut u8
}

static IS_DYNAMIC: AtomicBool = AtomicBool::new(false);

/// [`thread_block`], unless reaching it could allocate.
#[inline(always)]
pub fn static_thread_block() -> Option<*mut u8> {
    if BLOCK_OFFSET.get() == 0 {
        core::hint::cold_path();
        if IS_DYNAMIC.load(Relaxed) {
            return None;
        }
    }
    Some(thread_block())
}

/// Notes the block's offset if it is the same in all threads.
pub fn find_static_tls() {
    let Resolved { offset, descriptor } = cpu::resolve_block();
    // A descriptor is a function and its argument. For static storage the argument is the result,
    // and for dynamic storage it points to the loader's record.
    // SAFETY: unless the linker replaced it, the descriptor is two words that never change.
    let is_static =
        descriptor == offset || unsafe { *(descriptor as *const isize).add(1) } == offset;
    if is_static {
        BLOCK_OFFSET.note(offset);
    }
    IS_DYNAMIC.store(!is_static, Relaxed);
}
