//! Whether a thread may record the short way, in one comparison.
//!
//! The gate is shut while lock order is recorded, once recording has ended, and in a forked child,
//! whose thread still has its parent's record. The kernel zeroes its page in every child.

use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use parkline::arch::syscall;
use parkline_trace::{Space, Thread, Trace};

use crate::local;

struct Gate {
    /// Admits the threads that got their records in this generation of the process. No pass is 0.
    generation: AtomicU32,
    trace: AtomicPtr<Trace>,
}

/// Stands in until there is a page, and is never opened.
static NO_GATE: Gate =
    Gate { generation: AtomicU32::new(0), trace: AtomicPtr::new(ptr::null_mut()) };
static GATE: AtomicPtr<Gate> = AtomicPtr::new(ptr::from_ref(&NO_GATE).cast_mut());

#[inline(always)]
fn gate() -> &'static Gate {
    // SAFETY: it is the static or a page that stays mapped, where zeroes are a shut gate.
    unsafe { &*GATE.load(Relaxed) }
}

pub fn at_load() {
    let (size, access) = (size_of::<Gate>(), (libc::PROT_READ | libc::PROT_WRITE) as usize);
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
    // SAFETY: maps a fresh page, and gives advice on just that.
    unsafe {
        if let Ok(page) = usize::try_from(syscall(libc::SYS_mmap, [0, size, access, flags, !0, 0]))
            && syscall(libc::SYS_madvise, [page, size, libc::MADV_WIPEONFORK as usize, 0, 0, 0])
                == 0
        {
            GATE.store(page as *mut Gate, Relaxed);
        }
    }
}

pub fn open(trace: &Trace, generation: u32) {
    let gate = gate();
    if !ptr::eq(gate, &NO_GATE) && gate.generation.load(Relaxed) != generation {
        gate.trace.store(ptr::from_ref(trace).cast_mut(), Relaxed);
        // Release pairs with the acquire in `pass`.
        gate.generation.store(generation, Release);
    }
}

pub fn shut() {
    gate().generation.store(0, Relaxed);
}

/// The trace, the calling thread's record and its process's space, if the gate admits the thread.
#[inline(always)]
pub fn pass() -> Option<(&'static Trace, &'static Thread, Space)> {
    local::with(|local| {
        let gate = gate();
        // Acquire pairs with the release in `open`.
        if gate.generation.load(Acquire) != local.pass.get() {
            core::hint::cold_path();
            return None;
        }
        // SAFETY: the gate has been opened, a thread with a pass has a record, and a trace stays mapped.
        let (trace, thread) =
            unsafe { (gate.trace.load(Relaxed).as_ref().unwrap_unchecked(), &*local.record.get()) };
        Some((trace, thread, local.space.get()))
    })
}
