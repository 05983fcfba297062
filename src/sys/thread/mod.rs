//! The calling thread: its identity, and the way to the words that locks keep for it.

mod ceilings;
#[cfg(not(loom))]
mod extras;
mod hints;
mod local;

pub(super) use self::ceilings::*;
#[cfg(not(loom))]
pub use self::extras::*;
pub use self::hints::*;
pub use self::local::*;
#[cfg(loom)]
use super::model::{kernel_id as ask_kernel_id, thread_pointer, with_static_local};
#[cfg(loom)]
pub use super::model::{with_local, yield_now};
use super::{cached_id, process};
#[cfg(not(loom))]
use crate::arch::{self, thread_pointer};

/// Gives access to the calling thread's [`Local`]. In a plug-in, the first use may allocate.
#[cfg(not(loom))]
#[inline(always)]
pub fn with_local<R>(body: impl FnOnce(&Local) -> R) -> R {
    const { assert!(size_of::<Local>() <= arch::THREAD_BLOCK_SIZE) };
    // SAFETY: the block is this thread's, large enough and aligned, and zeroes are a valid `Local`.
    body(unsafe { &*arch::thread_block().cast() })
}

/// [`with_local`], unless that could allocate.
#[cfg(not(loom))]
#[inline(always)]
fn with_static_local<R>(body: impl FnOnce(&Local) -> R) -> Option<R> {
    // SAFETY: as in `with_local`.
    arch::static_thread_block().map(|block| body(unsafe { &*block.cast() }))
}

/// Gives access to the calling thread's hints. Where its own could allocate, it shares some with a few
/// other threads.
#[inline(always)]
pub fn with_hints<R>(body: impl FnOnce(&Hints) -> R) -> R {
    #[repr(align(128))]
    struct Line(Hints);
    // SAFETY: zeroes are valid `Hints`.
    static SHARED: [Line; 256] = unsafe { core::mem::zeroed() };
    let own = with_static_local(|local| &raw const local.hints);
    let shared = || &SHARED[(super::hash::spread(thread_pointer() as u64) >> 56) as usize].0;
    // SAFETY: the thread's block lasts as long as the thread.
    body(own.map_or_else(shared, |own| unsafe { &*own }))
}

/// A non-zero name for the thread within its process, the same in every copy of the library. It survives
/// `fork`, and a new thread does not inherit it with a recycled stack. It takes no system call, as
/// glibc's locks make none for this.
#[inline]
pub fn identity() -> u64 {
    #[cold]
    #[inline(never)]
    fn find() -> u64 {
        let identity = match process::identity_at_fork() {
            0 => first_identity(cached_id::get()),
            kept => kept,
        };
        with_static_local(|local| local.identity.set(identity));
        identity
    }
    match known_identity() {
        0 => find(),
        known => known,
    }
}

#[inline(always)]
fn first_identity(id: u32) -> u64 {
    /// Kernel ids have 22 bits; they go above the bits in which control blocks differ.
    const ID_SHIFT: u32 = 42;
    thread_pointer() as u64 ^ (u64::from(id) << ID_SHIFT)
}

/// The thread's [`identity`] without a call, or 0 where that would take one.
#[inline(always)]
pub fn known_identity() -> u64 {
    with_static_local(|local| local.identity.get()).unwrap_or_else(|| {
        cached_id::known().filter(|_| !process::has_forked()).map_or(0, first_identity)
    })
}

/// The kernel's id for the thread, which changes in a forked child. In a plug-in it is glibc's cached
/// one, which differs only after a raw `clone`.
#[inline]
pub fn kernel_id() -> u32 {
    let generation = process::generation();
    let remembered = with_static_local(|local| {
        if local.kernel_id_generation.get() != generation {
            local.kernel_id.set(ask_kernel_id());
            local.kernel_id_generation.set(generation);
        }
        local.kernel_id.get()
    });
    remembered.unwrap_or_else(cached_id::get)
}

#[cfg(not(loom))]
#[cold]
#[inline(never)]
fn ask_kernel_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { arch::syscall(libc::SYS_gettid, [0; 6]) as u32 }
}
