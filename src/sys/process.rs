//! Tells a forked child from its parent, so that a lock can forget waiters that did not come along.
//!
//! The current generation lives in a page that the kernel zeroes in every child. That works for
//! `_Fork` and `clone`, and inside the earliest `pthread_atfork` handler. Where the kernel cannot
//! do it, a handler of our own does. Before load, the process id stands in.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32};

use crate::arch;

const LARGEST_PAGE: usize = if cfg!(target_arch = "aarch64") { 64 << 10 } else { 4 << 10 };

/// Where the generation is kept. Null before load.
static CELL: AtomicPtr<AtomicU32> = AtomicPtr::new(ptr::null_mut());
/// Holds a whole page for the cell. Unlike a mapping of our own, it goes when the module is unloaded.
static ROOM: [AtomicU32; 2 * LARGEST_PAGE / 4] = [const { AtomicU32::new(0) }; _];
/// At least the greatest generation of this process and its ancestors.
static LATEST: AtomicU32 = AtomicU32::new(0);
/// The generation in which the last `fork` began.
static FORKED_IN: AtomicU32 = AtomicU32::new(0);

/// A non-zero number that is the same in all threads, and differs from every ancestor's.
#[inline]
pub fn generation() -> u32 {
    // Acquire pairs with the release in `watch_for_forks`.
    // SAFETY: the cell is a static.
    match unsafe { CELL.load(Acquire).as_ref() } {
        None => id(),
        Some(cell) => match cell.load(Relaxed) {
            0 => begin_generation(cell),
            current => current,
        },
    }
}

/// The process id. A raw call, since a replaced `getpid` may lie.
#[cold]
pub fn id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_getpid, [0; 6]) as u32 }
}

#[cold]
fn begin_generation(cell: &AtomicU32) -> u32 {
    let next = LATEST.fetch_add(1, Relaxed).wrapping_add(1).max(1);
    // AcqRel pairs with itself in a racing thread, whose choice then stands.
    cell.compare_exchange(0, next, AcqRel, Acquire).err().unwrap_or(next)
}

pub(super) fn watch_for_forks() {
    extern "C" fn before_fork() {
        FORKED_IN.store(generation(), Relaxed);
    }
    extern "C" fn in_child() {
        // SAFETY: the handlers are registered after the cell is set.
        let cell = unsafe { &*CELL.load(Relaxed) };
        // Fails if the kernel has zeroed the page already.
        let _ = cell.compare_exchange(FORKED_IN.load(Relaxed), 0, Relaxed, Relaxed);
    }

    let cell = &ROOM[ROOM.as_ptr().addr().wrapping_neg() % LARGEST_PAGE / size_of::<AtomicU32>()];
    let args = [cell.as_ptr().addr(), LARGEST_PAGE, libc::MADV_WIPEONFORK as usize, 0, 0, 0];
    // SAFETY: the page holds nothing else. Whole pages of zeroed statics are anonymous memory.
    unsafe { arch::syscall(libc::SYS_madvise, args) };
    let first = id();
    LATEST.store(first, Relaxed);
    cell.store(first, Relaxed);
    // Release pairs with the acquire in `generation`.
    CELL.store(ptr::from_ref(cell).cast_mut(), Release);
    // SAFETY: the handlers only touch the statics above.
    unsafe { libc::pthread_atfork(Some(before_fork), None, Some(in_child)) };
}

/// True only while the process has never had a second thread.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    unsafe extern "C" {
        safe static __libc_single_threaded: AtomicU8;
    }
    __libc_single_threaded.load(Relaxed) != 0
}
