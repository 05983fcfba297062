//! The layout of each thread's block. It is one allocation, so the layers that own its parts have them
//! declared here; only they give the fields meaning.

use core::cell::Cell;

use super::ceilings::Ceilings;
use super::hints::Hints;

/// Per-thread state. It starts as zeroes and has no destructor, so it works at any point of a
/// thread's life.
#[derive(Default)]
#[repr(C)]
pub struct Local {
    pub(super) identity: Cell<u64>,
    pub(super) kernel_id: Cell<u32>,
    pub(super) kernel_id_generation: Cell<u32>,
    pub(super) hints: Hints,
    /// For `classic::rcu`.
    pub rcu: [Cell<usize>; 2],
    /// For priority-ceiling mutexes.
    pub(in crate::sys) ceilings: Ceilings,
}
