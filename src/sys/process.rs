//! Tells a forked child from its parent, so that a lock can forget waiters that did not come along.
//!
//! The current generation lives in a page that the kernel zeroes in every child. That works for
//! `_Fork` and `clone`, and inside the earliest `pthread_atfork` handler. Where the kernel cannot
//! do it, a handler of our own does. Before load, the process id stands in.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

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

static HAS_FORKED: AtomicBool = AtomicBool::new(false);
static IS_ONLY_COPY: AtomicBool = AtomicBool::new(false);
static WAS_ASKED_BEFORE_LOAD: AtomicBool = AtomicBool::new(false);

/// Promises, before load, that no other copy of the library uses this one's locks. Copies keep their
/// generations in step through fork handlers, which cost every process and every `fork` page faults.
pub fn assume_only_copy() {
    IS_ONLY_COPY.store(true, Relaxed);
}

/// Call before a `fork`. Only a copy that has [`assume_only_copy`] needs to.
pub fn note_fork() {
    // The system call that follows orders this before anything that the child does.
    HAS_FORKED.store(true, Relaxed);
}

/// Whether this process has forked, or is a forked child.
#[inline(always)]
pub fn has_forked() -> bool {
    HAS_FORKED.load(Relaxed)
}

/// A non-zero number that is the same in all threads, and differs from every ancestor's.
#[inline]
pub fn generation() -> u32 {
    match cell() {
        None => generation_before_load(),
        Some(cell) => match cell.load(Relaxed) {
            0 => begin_generation(cell),
            current => current,
        },
    }
}

/// [`generation`] without a call, or 0 where that would take one.
#[inline(always)]
pub fn known_generation() -> u32 {
    cell().map_or(0, |cell| cell.load(Relaxed))
}

#[inline(always)]
fn cell() -> Option<&'static AtomicU32> {
    // Acquire pairs with the release in `watch_for_forks`.
    // SAFETY: the cell is a static.
    unsafe { CELL.load(Acquire).as_ref() }
}

#[cold]
#[inline(never)]
fn generation_before_load() -> u32 {
    WAS_ASKED_BEFORE_LOAD.store(true, Relaxed);
    id()
}

/// The process id. A raw call, since a replaced `getpid` may lie.
#[cold]
pub fn id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_getpid, [0; 6]) as u32 }
}

#[cold]
#[inline(never)]
fn begin_generation(cell: &AtomicU32) -> u32 {
    let next = LATEST.fetch_add(1, Relaxed).wrapping_add(1).max(1);
    // AcqRel pairs with itself in a racing thread, whose choice then stands.
    cell.compare_exchange(0, next, AcqRel, Acquire).err().unwrap_or(next)
}

pub(super) fn watch_for_forks() {
    extern "C" fn before_fork() {
        note_fork();
        FORKED_IN.store(generation(), Relaxed);
    }
    extern "C" fn in_child() {
        // SAFETY: the handlers are registered after the cell is set.
        let cell = unsafe { &*CELL.load(Relaxed) };
        // Fails if the kernel has zeroed the page already.
        let _ = cell.compare_exchange(FORKED_IN.load(Relaxed), 0, Relaxed, Relaxed);
    }

    let cell = &ROOM[ROOM.as_ptr().addr().wrapping_neg() % LARGEST_PAGE / size_of::<AtomicU32>()];
    let advise = |advice: i32| {
        let args = [cell.as_ptr().addr(), LARGEST_PAGE, advice as usize, 0, 0, 0];
        // SAFETY: the page holds nothing else. Whole pages of zeroed statics are anonymous memory.
        unsafe { arch::syscall(libc::SYS_madvise, args) == 0 }
    };
    let is_wiped = advise(libc::MADV_WIPEONFORK);
    // qemu-user accepts any advice, even nonsense, and ignores it.
    let needs_handlers = !(IS_ONLY_COPY.load(Relaxed) && is_wiped && !advise(-1));
    let first = id();
    if needs_handlers || WAS_ASKED_BEFORE_LOAD.load(Relaxed) || !is_single_threaded() {
        LATEST.store(first, Relaxed);
        cell.store(first, Relaxed);
    } else {
        // No lock has seen a generation yet, so the page can stay untouched until one asks.
        LATEST.store(first - 1, Relaxed);
    }
    // Release pairs with the acquire in `generation`.
    CELL.store(ptr::from_ref(cell).cast_mut(), Release);
    if needs_handlers {
        // SAFETY: the handlers only touch the statics above.
        unsafe { libc::pthread_atfork(Some(before_fork), None, Some(in_child)) };
    }
}

/// True only while the process has never had a second thread.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    unsafe extern "C" {
        static mut __libc_single_threaded: u8;
    }
    // SAFETY: glibc lets any thread read it. Unlike an atomic load, this one folds into the comparison.
    unsafe { (&raw const __libc_single_threaded).read_volatile() != 0 }
}
