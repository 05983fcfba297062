//! The layout of each thread's block. It is one allocation, so the layers that own its parts have them
//! declared here; only they give the fields meaning.

use core::cell::Cell;

use crate::sys::ceiling::Ceilings;
use crate::sys::clock::Nanos;

/// Per-thread state. It starts as zeroes and has no destructor, so it works at any point of a
/// thread's life.
#[derive(Default)]
#[repr(C)]
pub struct Local {
    pub(super) identity: Cell<u64>,
    pub(super) kernel_id: Cell<u32>,
    pub(super) kernel_id_generation: Cell<u32>,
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
    pub(in crate::sys) ceilings: Ceilings,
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
    /// How many looks at the clock for a mutex's line it may skip, and when it took the last.
    pub looks_to_skip: Cell<u32>,
    pub looked_at: Cell<Nanos>,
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
    /// Not 0 if the thread has lately waited for an event.
    pub dependent: Cell<u32>,
    /// Recent trials that gained nothing.
    pub failures: Cell<u32>,
}

/// The record of one way of spinning.
#[derive(Default)]
#[repr(C)]
pub struct Odds {
    /// A score that failures raise and successes lower.
    pub failures: Cell<u16>,
    /// Waits to go before the next attempt.
    pub skip: Cell<u16>,
}
