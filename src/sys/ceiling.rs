//! Runs the calling thread at the highest priority ceiling that it has entered.
//!
//! Ceilings may be left in any order. A thread without a real-time policy runs under `SCHED_FIFO`
//! meanwhile. If the program reschedules the thread in between, that becomes its own schedule.

use core::cell::Cell;
use core::ffi::c_int;

use super::thread::{Ceilings, HIGHEST, Schedule};
use super::{Errno, process, thread};

/// `value` as a ceiling, or `EINVAL`.
pub fn checked(value: c_int) -> Result<u32, Errno> {
    (1..=HIGHEST as c_int).contains(&value).then_some(value as u32).ok_or(libc::EINVAL)
}

/// Fails with `EINVAL` if the thread's own priority is above `ceiling`, with `EPERM` if it may not
/// run that high, and with `EAGAIN` if it has entered this ceiling 65,535 times.
pub fn enter(ceiling: u32) -> Result<(), Errno> {
    with_ceilings(ceiling, |ceilings, count| {
        let own = ceilings.own.get();
        let above_all = own.policy & !libc::SCHED_RESET_ON_FORK == libc::SCHED_DEADLINE;
        if above_all || own.priority > ceiling as c_int {
            return Err(libc::EINVAL);
        }
        count.set(count.get().checked_add(1).ok_or(libc::EAGAIN)?);
        ceilings.apply().inspect_err(|_| count.set(count.get() - 1))
    })
}

/// Enters a ceiling that the thread had been in, and counts it even if the kernel now refuses.
pub fn resume(ceiling: u32) {
    recount(ceiling, 1);
}

/// The priority to which a thread that has entered a ceiling will return.
pub fn own_priority() -> u32 {
    thread::with_local(|local| local.ceilings.own.get().priority as u32)
}

pub fn leave(ceiling: u32) {
    recount(ceiling, -1);
}

fn recount(ceiling: u32, change: i16) {
    let _ = with_ceilings(ceiling, |ceilings, count| {
        count.set(count.get().saturating_add_signed(change));
        ceilings.apply()
    });
}

/// Brings the record up to date, and runs `body` with it and the count of `ceiling`.
fn with_ceilings(
    ceiling: u32,
    body: impl FnOnce(&Ceilings, &Cell<u16>) -> Result<(), Errno>,
) -> Result<(), Errno> {
    thread::with_local(|local| {
        let ceilings = &local.ceilings;
        if ceilings.generation.replace(process::generation()) != process::generation() {
            // A forked child holds none of its parent's shared mutexes, and resumes the private ones.
            ceilings.entered.iter().for_each(|count| count.set(0));
        }
        if let Ok(current) = Schedule::current()
            && ceilings.applied.replace(current) != current
        {
            ceilings.own.set(current);
        }
        body(
            ceilings,
            ceilings.entered.get((ceiling as usize).wrapping_sub(1)).ok_or(libc::EINVAL)?,
        )
    })
}

impl Ceilings {
    fn apply(&self) -> Result<(), Errno> {
        let highest = self.entered.iter().rposition(|count| count.get() > 0);
        let (mut wanted, priority) = (self.own.get(), highest.map_or(0, |at| at as c_int + 1));
        if priority > wanted.priority {
            if wanted.priority == 0 {
                wanted.policy = wanted.policy & libc::SCHED_RESET_ON_FORK | libc::SCHED_FIFO;
            }
            wanted.priority = priority;
        }
        if wanted != self.applied.get() {
            wanted.set()?;
            self.applied.set(wanted);
        }
        Ok(())
    }
}

#[cfg(not(loom))]
impl Schedule {
    fn current() -> Result<Self, Errno> {
        let mut priority: c_int = 0;
        let policy = call(libc::SYS_sched_getscheduler, 0, 0)?;
        call(libc::SYS_sched_getparam, &raw mut priority as usize, 0)?;
        Ok(Self { policy, priority })
    }

    fn set(self) -> Result<(), Errno> {
        let priority = &raw const self.priority as usize;
        call(libc::SYS_sched_setscheduler, self.policy as usize, priority).map(drop)
    }
}

/// A scheduling call about this thread.
#[cfg(not(loom))]
fn call(number: libc::c_long, first: usize, second: usize) -> Result<c_int, Errno> {
    // SAFETY: the callers pass the address of a priority, which is all of a `sched_param`.
    let result = unsafe { crate::arch::syscall(number, [0, first, second, 0, 0, 0]) } as c_int;
    if result < 0 { Err(-result) } else { Ok(result) }
}

#[cfg(loom)]
impl Schedule {
    fn current() -> Result<Self, Errno> {
        let (policy, priority) = super::model::scheduler::get();
        Ok(Self { policy, priority })
    }

    fn set(self) -> Result<(), Errno> {
        super::model::scheduler::set(self.policy, self.priority)
    }
}
