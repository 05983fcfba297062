//! What a waiter likes to use beyond `futex`, and the means to do without it where a seccomp filter
//! may forbid it.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::arch;
use crate::sys::{hash, process};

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
    /// `madvise` and `getpid`, at load.
    Advice,
}

/// For each extra, the calls of [`Extra::forbid`] that have not been undone.
static BANS: [AtomicU32; Extra::ALL.len()] = [const { AtomicU32::new(0) }; _];

/// A number of threads, below the process generation that they belong to.
#[repr(align(64))]
struct Attempts(AtomicU64);

impl Attempts {
    fn count_in(word: u64, generation: u64) -> u32 {
        if word >> 32 == generation { word as u32 } else { 0 }
    }

    fn add(&self, change: i32) {
        let generation = u64::from(process::generation());
        let changed = |word| Self::count_in(word, generation).saturating_add_signed(change);
        // SeqCst pairs with `forbid` and `is_any_under_way`: one side sees the other's write.
        let _ = self
            .0
            .fetch_update(SeqCst, SeqCst, |word| Some(generation << 32 | u64::from(changed(word))));
    }
}

/// The threads inside [`Extra::attempt`], spread over cache lines.
static ATTEMPTS: [Attempts; 1 << COUNT_BITS] = [const { Attempts(AtomicU64::new(0)) }; _];
const COUNT_BITS: u32 = 6;

impl Extra {
    pub const ALL: [Self; 5] = [Self::Yield, Self::Timer, Self::Clock, Self::Look, Self::Advice];

    #[inline]
    pub fn is_allowed(self) -> bool {
        BANS[self as usize].load(Relaxed) == 0
    }

    /// Runs `call` unless this is forbidden.
    pub fn attempt<R>(self, call: impl FnOnce() -> R) -> Option<R> {
        let place = hash::spread(arch::thread_pointer() as u64) >> (u64::BITS - COUNT_BITS);
        ATTEMPTS[place as usize].add(1);
        let result = (BANS[self as usize].load(SeqCst) == 0).then(call);
        ATTEMPTS[place as usize].add(-1);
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
        let generation = process::generation().into();
        ATTEMPTS.iter().any(|it| Attempts::count_in(it.0.load(SeqCst), generation) != 0)
    }
}

/// Offers the processor to another thread. This is not a sleep: it may return at once.
pub fn yield_now() {
    // SAFETY: the call takes no arguments.
    Extra::Yield.attempt(|| unsafe { arch::syscall(libc::SYS_sched_yield, [0; 6]) });
}
