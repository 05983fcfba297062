//! What a waiter likes to use beyond `futex`, and the means to do without it where a seccomp filter
//! may forbid it.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::arch;
use crate::sys::hash;

#[derive(Clone, Copy)]
pub enum Extra {
    /// `sched_yield`.
    Yield,
    /// A timeout that the program did not ask for. After a stop, it comes back as `restart_syscall`.
    Timer,
    /// `clock_gettime`, which is a system call on some machines.
    Clock,
    /// `FUTEX_CMP_REQUEUE`, with which the preload looks at a program's own futex word.
    Look,
}

/// For each extra, the calls of [`Extra::forbid`] that have not been undone.
static BANS: [AtomicU32; Extra::ALL.len()] = [const { AtomicU32::new(0) }; _];

#[repr(align(64))]
struct Count(AtomicU32);

/// The threads inside [`Extra::attempt`], spread over cache lines. Too high after a `fork`.
static ATTEMPTS: [Count; 1 << COUNT_BITS] = [const { Count(AtomicU32::new(0)) }; _];
const COUNT_BITS: u32 = 6;

impl Extra {
    pub const ALL: [Self; 4] = [Self::Yield, Self::Timer, Self::Clock, Self::Look];

    #[inline]
    pub fn is_allowed(self) -> bool {
        BANS[self as usize].load(Relaxed) == 0
    }

    /// Runs `call` unless this is forbidden.
    pub fn attempt<R>(self, call: impl FnOnce() -> R) -> Option<R> {
        let place = hash::spread(arch::thread_pointer() as u64) >> (u64::BITS - COUNT_BITS);
        let count = &ATTEMPTS[place as usize].0;
        // SeqCst pairs with `forbid` and `is_any_under_way`: one side sees the other's write.
        count.fetch_add(1, SeqCst);
        let result = (BANS[self as usize].load(SeqCst) == 0).then(call);
        count.fetch_sub(1, SeqCst);
        result
    }

    /// No attempt makes its call once [`is_any_under_way`](Self::is_any_under_way) has been false
    /// after this.
    pub fn forbid(self) {
        BANS[self as usize].fetch_add(1, SeqCst);
    }

    /// Undoes one [`forbid`](Self::forbid).
    pub fn allow(self) {
        BANS[self as usize].fetch_sub(1, SeqCst);
    }

    pub fn is_any_under_way() -> bool {
        ATTEMPTS.iter().any(|count| count.0.load(SeqCst) != 0)
    }
}

/// Offers the processor to another thread. This is not a sleep: it may return at once.
pub fn yield_now() {
    // SAFETY: the call takes no arguments.
    Extra::Yield.attempt(|| unsafe { arch::syscall(libc::SYS_sched_yield, [0; 6]) });
}
