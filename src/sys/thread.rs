//! The calling thread: its identity and the few words that locks keep for it.

use core::cell::Cell;

use super::ceiling::Ceilings;
use super::clock::Nanos;
#[cfg(loom)]
use super::model::{kernel_id as ask_kernel_id, thread_pointer};
#[cfg(loom)]
pub use super::model::{with_local, yield_now};
use super::process;
#[cfg(not(loom))]
use crate::arch::{self, thread_pointer};

/// Per-thread state. It starts as zeroes and has no destructor, so it works at any point of a
/// thread's life.
#[derive(Default)]
#[repr(C)]
pub struct Local {
    identity: Cell<u64>,
    kernel_id: Cell<u32>,
    kernel_id_generation: Cell<u32>,
    /// What `raw::spin` has learnt.
    pub spin: SpinHistory,
    /// For `raw::rwlock`.
    pub reader: Reader,
    /// For `classic::rcu`.
    pub rcu: [Cell<usize>; 2],
    /// For the kernel's robust list.
    pub robust_list: Cell<usize>,
    /// For the preload's profiler.
    pub profiler: Profiler,
    /// For priority-ceiling mutexes.
    pub(super) ceilings: Ceilings,
}

/// This thread's place in the rwlocks' table of readers.
#[derive(Default)]
#[repr(C)]
pub struct Reader {
    pub place: Cell<usize>,
    pub claim_count: Cell<usize>,
}

/// Where the profiler keeps this thread's record.
#[derive(Default)]
#[repr(C)]
pub struct Profiler {
    /// The process generation in which the rest was set, or 0.
    pub generation: Cell<u32>,
    pub index: Cell<u32>,
    /// The record's address if the short way of recording may be used, or 0.
    pub quick: Cell<usize>,
}

/// How spinning has paid for this thread. Any value is safe.
#[derive(Default)]
#[repr(C)]
pub struct SpinHistory {
    pub eager: Odds,
    pub lock: Odds,
    pub grant: Odds,
    pub poll: Odds,
    pub long_poll: Odds,
    pub yields: Odds,
    /// Whether it last got a mutex only by demanding it.
    pub had_to_demand: Cell<bool>,
    /// When it last looked at the clock for a mutex's line, and how many such looks it may skip.
    pub looked_at: Cell<Nanos>,
    pub looks_to_skip: Cell<u32>,
    pub pace: Pace,
}

/// A measurement of the one lock on which this thread keeps colliding.
#[derive(Default)]
#[repr(C)]
pub struct Pace {
    /// The lock's address. It is only compared.
    pub lock: Cell<usize>,
    /// When the sample began, or ended once there is a `lead`.
    pub since: Cell<Nanos>,
    /// The lock's count of releases when the sample began.
    pub releases: Cell<u32>,
    pub collisions: Cell<u32>,
    /// The lock's rate during the sample.
    pub together: Cell<i32>,
    /// What standing aside has gained lately. 0 during a sample.
    pub lead: Cell<i32>,
    /// How often the thread has stood aside since it last waited for an event.
    pub streak: Cell<u32>,
    /// Recent trials that gained nothing.
    pub failures: Cell<u32>,
}

/// The record of one way of spinning.
#[derive(Default)]
#[repr(C)]
pub struct Odds {
    /// Recent failures, less recent successes.
    pub failures: Cell<u16>,
    /// Waits to go before the next attempt.
    pub skip: Cell<u16>,
}

/// Gives access to the calling thread's [`Local`].
#[cfg(not(loom))]
#[inline(always)]
pub fn with_local<R>(body: impl FnOnce(&Local) -> R) -> R {
    const { assert!(size_of::<Local>() <= arch::THREAD_BLOCK_SIZE) };
    // SAFETY: the block is this thread's, large enough and aligned, and zeroes are a valid `Local`.
    body(unsafe { &*arch::thread_block().cast() })
}

/// A non-zero name for the thread within its process. It survives `fork`, and a new thread does
/// not inherit it with a recycled stack.
#[inline]
pub fn identity() -> u64 {
    /// Kernel ids have 22 bits; they go above the bits in which control blocks differ.
    const ID_SHIFT: u32 = 42;
    with_local(|local| {
        if local.identity.get() == 0 {
            local.identity.set(thread_pointer() as u64 ^ (u64::from(ask_kernel_id()) << ID_SHIFT));
        }
        local.identity.get()
    })
}

/// The kernel's id for the thread, which changes in a forked child.
#[inline]
pub fn kernel_id() -> u32 {
    let generation = process::generation();
    with_local(|local| {
        if local.kernel_id_generation.get() != generation {
            local.kernel_id.set(ask_kernel_id());
            local.kernel_id_generation.set(generation);
        }
        local.kernel_id.get()
    })
}

#[cfg(not(loom))]
#[cold]
fn ask_kernel_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_gettid, [0; 6]) as u32 }
}

/// Offers the processor to another thread. This is not a sleep: it may return at once.
#[cfg(not(loom))]
#[inline]
pub fn yield_now() {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_sched_yield, [0; 6]) };
}
