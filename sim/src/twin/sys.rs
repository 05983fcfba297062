//! The twin of `src/sys`. Most of it is the shipping code, whose system calls reach the simulated
//! kernel through `arch`. Only what needs the loader or a second process is replaced.

#[path = "../../../src/sys/cancel.rs"]
pub mod cancel;
#[path = "../../../src/sys/ceiling.rs"]
pub mod ceiling;
#[path = "../../../src/sys/clock.rs"]
pub mod clock;
#[path = "../../../src/sys/futex.rs"]
pub mod futex;
#[path = "../../../src/sys/futex_waitv.rs"]
pub mod futex_waitv;
#[path = "../../../src/sys/hash.rs"]
pub mod hash;
#[path = "../../../src/sys/late_cancel.rs"]
mod late_cancel;
#[path = "../../../src/sys/memory.rs"]
pub mod memory;
#[path = "../../../src/sys/observer.rs"]
pub mod observer;
#[path = "../../../src/sys/pi_futex.rs"]
pub mod pi_futex;
#[path = "../../../src/sys/robust_list.rs"]
pub mod robust_list;
#[path = "../../../src/sys/shm/mod.rs"]
pub mod shm;
#[path = "../../../src/sys/thread/mod.rs"]
pub mod thread;
#[path = "../../../src/sys/unwind.rs"]
pub mod unwind;

pub use crate::machine::cpu::broken;

pub type Errno = libc::c_int;

/// One process, with many threads, that never forks.
pub mod process {
    pub use generation as known_generation;

    pub fn generation() -> u32 {
        1
    }

    pub fn id() -> u32 {
        1
    }

    pub fn identity_at_fork() -> u64 {
        0
    }

    pub fn has_forked() -> bool {
        false
    }

    pub use is_single_threaded as is_alone_or_observed;

    pub fn is_single_threaded() -> bool {
        false
    }
}

/// The simulated machine has no glibc, so the cached id is the kernel's.
pub mod cached_id {
    pub use super::thread::kernel_id as get;

    pub fn known() -> Option<u32> {
        Some(get())
    }
}

pub mod pid_namespace {
    pub const BASE: u64 = 0;

    pub fn id() -> Option<u32> {
        Some(1)
    }
}

/// The program is never unloaded.
pub mod module {
    pub const TABLE_SIZE: usize = 36 << 10;

    pub fn reader_table() -> *mut u8 {
        #[repr(align(4096))]
        struct Block([u8; TABLE_SIZE]);
        static mut BLOCK: Block = Block([0; TABLE_SIZE]);
        (&raw mut BLOCK).cast()
    }
}

mod vdso {
    /// Both clocks show the virtual time.
    pub fn clock_gettime(_: libc::clockid_t) -> libc::timespec {
        let clock = super::clock::Clock::Monotonic;
        super::clock::Deadline { clock, at: crate::machine::cpu::clock() }.to_timespec()
    }
}

pub fn spinning_allowed() -> bool {
    true
}

/// The simulated kernel sets no `errno`.
pub fn keeping_errno<R>(body: impl FnOnce() -> R) -> R {
    body()
}
