//! Each model thread's policy and priority. They are only recorded: loom decides who runs.

use core::cell::Cell;
use core::ffi::c_int;

use crate::sys::Errno;

/// The highest priority that a thread may ask for, as under `RLIMIT_RTPRIO`.
pub const LIMIT: c_int = 50;

loom::thread_local! {
    static SCHEDULE: Cell<(c_int, c_int)> = Cell::new((libc::SCHED_OTHER, 0));
}

/// The calling thread's policy and priority.
pub fn get() -> (c_int, c_int) {
    SCHEDULE.with(Cell::get)
}

/// Fails with `EPERM` above [`LIMIT`].
pub fn set(policy: c_int, priority: c_int) -> Result<(), Errno> {
    if priority > LIMIT {
        return Err(libc::EPERM);
    }
    SCHEDULE.with(|schedule| schedule.set((policy, priority)));
    Ok(())
}
