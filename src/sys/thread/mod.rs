//! The calling thread: its identity, and the way to the words that locks keep for it.

mod ceilings;
#[cfg(not(loom))]
mod extras;
mod history;
mod local;

pub(super) use self::ceilings::*;
#[cfg(not(loom))]
pub use self::extras::*;
pub use self::history::*;
pub use self::local::*;
#[cfg(loom)]
use super::model::{kernel_id as ask_kernel_id, thread_pointer};
#[cfg(loom)]
pub use super::model::{with_local, yield_now};
use super::{cached_id, process};
#[cfg(not(loom))]
use crate::arch::{self, thread_pointer};

/// Gives access to the calling thread's [`Local`].
#[cfg(not(loom))]
#[inline(always)]
pub fn with_local<R>(body: impl FnOnce(&Local) -> R) -> R {
    const { assert!(size_of::<Local>() <= arch::THREAD_BLOCK_SIZE) };
    // SAFETY: the block is this thread's, large enough and aligned, and zeroes are a valid `Local`.
    body(unsafe { &*arch::thread_block().cast() })
}

/// A non-zero name for the thread within its process. It survives `fork`, and a new thread does
/// not inherit it with a recycled stack. It takes no system call, as glibc's locks make none for this.
#[inline]
pub fn identity() -> u64 {
    /// Kernel ids have 22 bits; they go above the bits in which control blocks differ.
    const ID_SHIFT: u32 = 42;
    with_local(|local| {
        if local.identity.get() == 0 {
            local.identity.set(thread_pointer() as u64 ^ (u64::from(cached_id::get()) << ID_SHIFT));
        }
        local.identity.get()
    })
}

/// The thread's [`identity`] if it has ever asked for that, or else 0.
#[inline(always)]
pub fn known_identity() -> u64 {
    with_local(|local| local.identity.get())
}

/// The kernel's id for the thread, which changes in a forked child.
#[inline]
pub fn kernel_id() -> u32 {
    let generation = process::generation();
    with_local(|local| {
        if local.kernel_id_generation.get() != generation {
            local.kernel_id.set(ask_kernel_id());
            local.kernel_id_generation.set(generation);
        }
        local.kernel_id.get()
    })
}

#[cfg(not(loom))]
#[cold]
#[inline(never)]
fn ask_kernel_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_gettid, [0; 6]) as u32 }
}
