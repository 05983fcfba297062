//! `sched_yield`, and the means to rule it out for a process whose seccomp filter forbids it.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::arch;
use crate::sys::hash;

/// Calls of [`forbid_yields`] that have not been undone.
static BANS: AtomicU32 = AtomicU32::new(0);

#[repr(align(64))]
struct Count(AtomicU32);

/// The threads inside [`yield_now`], spread over cache lines. Too high after a `fork`.
static YIELDING: [Count; 1 << COUNT_BITS] = [const { Count(AtomicU32::new(0)) }; _];
const COUNT_BITS: u32 = 6;

/// False if [`yield_now`] would do nothing.
#[inline]
pub fn may_yield() -> bool {
    BANS.load(Relaxed) == 0
}

/// Offers the processor to another thread. This is not a sleep: it may return at once.
pub fn yield_now() {
    let place = hash::spread(arch::thread_pointer() as u64) >> (u64::BITS - COUNT_BITS);
    let count = &YIELDING[place as usize].0;
    // SeqCst pairs with `forbid_yields` and `is_anyone_yielding`: one side sees the other's write.
    count.fetch_add(1, SeqCst);
    if BANS.load(SeqCst) == 0 {
        // SAFETY: the call takes no arguments.
        unsafe { arch::syscall(libc::SYS_sched_yield, [0; 6]) };
    }
    count.fetch_sub(1, SeqCst);
}

/// No thread makes the system call once [`is_anyone_yielding`] has been false after this.
pub fn forbid_yields() {
    BANS.fetch_add(1, SeqCst);
}

/// Undoes one [`forbid_yields`].
pub fn allow_yields() {
    BANS.fetch_sub(1, SeqCst);
}

pub fn is_anyone_yielding() -> bool {
    YIELDING.iter().any(|count| count.0.load(SeqCst) != 0)
}
