//! What a thread remembers of its priority ceilings. Only `sys::ceiling` gives the fields meaning.

use core::cell::Cell;
use core::ffi::c_int;

/// The greatest `SCHED_FIFO` priority. The least is 1.
pub const HIGHEST: usize = 99;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Schedule {
    /// With `SCHED_RESET_ON_FORK`, if that is set.
    pub policy: c_int,
    pub priority: c_int,
}

/// A thread's record. It starts as zeroes.
#[repr(C)]
pub struct Ceilings {
    /// The schedule that the program chose.
    pub own: Cell<Schedule>,
    /// The schedule that we last saw or set.
    pub applied: Cell<Schedule>,
    /// The process in which `entered` was counted.
    pub generation: Cell<u32>,
    /// How often each ceiling has been entered, from 1 up.
    pub entered: [Cell<u16>; HIGHEST],
}

impl Default for Ceilings {
    fn default() -> Self {
        // SAFETY: all fields are integers.
        unsafe { core::mem::zeroed() }
    }
}
