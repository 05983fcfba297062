//! Whether a thread may record the short way, in one comparison.
//!
//! The shortcut is shut while lock order is recorded, once recording has ended, and in a forked child,
//! whose thread still has its parent's record. The kernel zeroes its page in every child.

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use parkline::arch::syscall;
use parkline_trace::{Space, Thread, Trace};

use crate::local;

/// Fills a page of the largest size, which the loader maps anonymously as it is all zeroes.
#[cfg_attr(target_arch = "x86_64", repr(align(4096)))]
#[cfg_attr(target_arch = "aarch64", repr(align(65536)))]
struct Shortcut {
    /// Admits the threads that got their records in this generation of the process. No pass is 0.
    generation: AtomicU32,
    trace: AtomicPtr<Trace>,
}

static SHORTCUT: Shortcut =
    Shortcut { generation: AtomicU32::new(0), trace: AtomicPtr::new(ptr::null_mut()) };
static IS_WIPED_BY_FORK: AtomicBool = AtomicBool::new(false);

pub fn at_load() {
    let (page, advice) = (ptr::from_ref(&SHORTCUT).addr(), libc::MADV_WIPEONFORK as usize);
    // SAFETY: the advice covers just the shortcut, where zeroes mean that it is shut.
    let result =
        unsafe { syscall(libc::SYS_madvise, [page, size_of::<Shortcut>(), advice, 0, 0, 0]) };
    IS_WIPED_BY_FORK.store(result == 0, Relaxed);
}

pub fn open(trace: &Trace, generation: u32) {
    if IS_WIPED_BY_FORK.load(Relaxed) && SHORTCUT.generation.load(Relaxed) != generation {
        SHORTCUT.trace.store(ptr::from_ref(trace).cast_mut(), Relaxed);
        // Release pairs with the acquire in `pass`.
        SHORTCUT.generation.store(generation, Release);
    }
}

pub fn shut() {
    SHORTCUT.generation.store(0, Relaxed);
}

/// The trace, the calling thread's record and its process's space, if the shortcut admits the thread.
#[inline(always)]
pub fn pass() -> Option<(&'static Trace, &'static Thread, Space)> {
    local::with(|local| {
        // Acquire pairs with the release in `open`.
        if SHORTCUT.generation.load(Acquire) != local.pass.get() {
            core::hint::cold_path();
            return None;
        }
        // SAFETY: the shortcut has been opened, a thread with a pass has a record, and a trace stays mapped.
        let (trace, thread) = unsafe {
            (SHORTCUT.trace.load(Relaxed).as_ref().unwrap_unchecked(), &*local.record.get())
        };
        Some((trace, thread, local.space.get()))
    })
}
