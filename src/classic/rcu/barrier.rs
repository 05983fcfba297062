//! The fence between readers and writers, paid for by the writer where the kernel allows.
//!
//! `membarrier` runs a full fence on every running thread of the process, so readers need none of
//! their own. The choice is made once, at first use, and a forked child inherits it.

use crate::arch::Ordering::{Acquire, Release, SeqCst};
use crate::arch::{self, AtomicU32};
use crate::sys::Errno;

const UNDECIDED: u32 = 0;
const WRITERS_PAY: u32 = 1;
const READERS_PAY: u32 = 2;

static MODE: AtomicU32 = AtomicU32::new(UNDECIDED);

fn membarrier(command: libc::c_int) -> Result<(), Errno> {
    // SAFETY: the call takes no pointer.
    match unsafe { arch::syscall(libc::SYS_membarrier, [command as usize, 0, 0, 0, 0, 0]) } {
        0.. => Ok(()),
        error => Err(-error as Errno),
    }
}

fn register_and_fence() -> Result<(), Errno> {
    membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)?;
    membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED)
}

/// Whether each reader must run a fence of its own.
pub fn readers_fence() -> bool {
    // Acquire pairs with the release below, which follows the registration.
    if MODE.load(Acquire) == UNDECIDED {
        let mode = if register_and_fence().is_ok() { WRITERS_PAY } else { READERS_PAY };
        let _ = MODE.compare_exchange(UNDECIDED, mode, Release, Acquire);
    }
    MODE.load(Acquire) == READERS_PAY
}

/// The writer's side. Fails if the kernel refuses a call that it first allowed.
pub fn fence_with_readers() -> Result<(), Errno> {
    // Pairs with the fence in `read_lock_slowly`, or the one that the kernel runs in its place.
    arch::fence(SeqCst);
    if readers_fence() {
        return Ok(());
    }
    // A restored checkpoint or a sandbox's `fork` may have lost the registration.
    membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED).or_else(|_| register_and_fence())
}
