//! Tells a forked child from its parent, so that a lock can forget waiters that did not come along.
//!
//! The current generation lives in a page that the kernel zeroes in every child. That works for
//! `_Fork` and `clone`, and inside the earliest `pthread_atfork` handler. Where the kernel cannot
//! do it, a handler of our own does. Before load, the process id stands in.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use super::cached_id;
use super::module::{self, LARGEST_PAGE, lineage};
use super::thread::Extra;
use crate::arch;

/// Where the generation is kept, for all copies of the library. Null before load.
static CELL: AtomicPtr<AtomicU32> = AtomicPtr::new(ptr::null_mut());
static HAS_FORKED: AtomicBool = AtomicBool::new(false);
static WAS_ASKED_BEFORE_LOAD: AtomicBool = AtomicBool::new(false);

static NEVER: u8 = 0;
/// glibc's flag, from 2.32 on.
static SINGLE_THREADED: AtomicPtr<u8> = AtomicPtr::new((&raw const NEVER).cast_mut());
static ALWAYS: u8 = 1;
/// The same, or [`ALWAYS`] under the profiler.
static ALONE_OR_OBSERVED: AtomicPtr<u8> = AtomicPtr::new((&raw const NEVER).cast_mut());

/// Call before a `fork`. Only [the only copy](module::assume_only_copy) needs to: it has no fork
/// handlers, which cost every process and every `fork` page faults.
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
    // SAFETY: the cell is never unmapped.
    unsafe { CELL.load(Acquire).as_ref() }
}

#[cold]
#[inline(never)]
fn generation_before_load() -> u32 {
    WAS_ASKED_BEFORE_LOAD.store(true, Relaxed);
    first_generation()
}

/// Where a filter may forbid `getpid`, the first thread's id serves, as it is the process's.
fn first_generation() -> u32 {
    if Extra::Advice.is_allowed() { id() } else { cached_id::get() }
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
    let next = lineage().latest.fetch_add(1, Relaxed).wrapping_add(1).max(1);
    // AcqRel pairs with itself in a racing thread, whose choice then stands.
    cell.compare_exchange(0, next, AcqRel, Acquire).err().unwrap_or(next)
}

/// What the calling thread had as its identity when it last forked, or 0.
pub(super) fn identity_at_fork() -> u64 {
    let key = lineage().identity_key.load(Relaxed).checked_sub(1).filter(|_| has_forked());
    // SAFETY: the key is never deleted.
    key.map_or(0, |key| unsafe { libc::pthread_getspecific(key) }.addr() as u64)
}

/// Runs before a `fork`, in a thread that has that `identity`, or 0 if it has none to leave.
pub(super) fn before_fork(identity: u64) {
    note_fork();
    lineage().forked_in.store(generation(), Relaxed);
    if let Some(key) = lineage().identity_key.load(Relaxed).checked_sub(1)
        && identity != 0
    {
        // SAFETY: the key is never deleted, and has no destructor.
        unsafe { libc::pthread_setspecific(key, ptr::without_provenance(identity as usize)) };
    }
}

/// `prepare` calls [`before_fork`].
pub(super) fn watch_for_forks(prepare: extern "C" fn()) {
    extern "C" fn in_child() {
        let forked_in = lineage().forked_in.load(Relaxed);
        // Fails if the kernel, or another copy's handler, has zeroed it already.
        let _ = module::lone_word().compare_exchange(forked_in, 0, Relaxed, Relaxed);
    }

    if let flag @ 1.. = crate::weak_address!("__libc_single_threaded") {
        SINGLE_THREADED.store(ptr::with_exposed_provenance_mut(flag), Relaxed);
        ALONE_OR_OBSERVED.store(ptr::with_exposed_provenance_mut(flag), Relaxed);
    }
    if let (hook @ 1.., false) =
        (crate::weak_address!("parkline_observe_1"), module::is_only_copy())
    {
        // SAFETY: only the recorder has that name.
        unsafe { super::observer::connect(hook) };
        ALONE_OR_OBSERVED.store((&raw const ALWAYS).cast_mut(), Relaxed);
    }
    let (cell, lineage) = (module::lone_word(), lineage());
    let advise = |advice: i32| {
        let args = [cell.as_ptr().addr(), LARGEST_PAGE, advice as usize, 0, 0, 0];
        // SAFETY: the page holds nothing else. Whole pages of zeroed statics are anonymous memory.
        Extra::Advice.is_allowed() && unsafe { arch::syscall(libc::SYS_madvise, args) == 0 }
    };
    let is_wiped = advise(libc::MADV_WIPEONFORK);
    // qemu-user accepts any advice, even nonsense, and ignores it.
    let needs_handlers = !(module::is_only_copy() && is_wiped && !advise(-1));
    let first = first_generation();
    if lineage.latest.load(Relaxed) != 0 {
        // An earlier copy has begun the count.
        HAS_FORKED.fetch_or(lineage.forked_in.load(Relaxed) != 0, Relaxed);
    } else if needs_handlers || WAS_ASKED_BEFORE_LOAD.load(Relaxed) || !is_single_threaded() {
        lineage.latest.store(first, Relaxed);
        cell.store(first, Relaxed);
    } else {
        // No lock has seen a generation yet, so the page can stay untouched until one asks.
        lineage.latest.store(first - 1, Relaxed);
    }
    // Release pairs with the acquire in `generation`.
    CELL.store(ptr::from_ref(cell).cast_mut(), Release);
    if needs_handlers {
        // SAFETY: the handlers only touch atomics, and this thread's value of a key.
        unsafe { libc::pthread_atfork(Some(prepare), None, Some(in_child)) };
    }
}

/// One test for both of a mutex's rare cases, so that the profiler costs the common one nothing.
#[inline(always)]
pub fn is_alone_or_observed() -> bool {
    // SAFETY: as in `is_single_threaded`.
    unsafe { ALONE_OR_OBSERVED.load(Relaxed).read_volatile() != 0 }
}

/// True only while the process has never had a second thread.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    // SAFETY: glibc lets any thread read its flag. Unlike an atomic load, this one folds into the
    // comparison.
    unsafe { SINGLE_THREADED.load(Relaxed).read_volatile() != 0 }
}
