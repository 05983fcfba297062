//! Which PID namespace the process is in. Thread ids are unique only within one.

/// Linux numbers namespaces upwards from just above this.
pub const BASE: u64 = 0xefff_fff0;

/// A number that differs between the namespaces that exist at one time. `None` without `/proc`.
#[cfg(not(loom))]
#[inline]
pub fn id() -> Option<u32> {
    use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

    /// The process generation that asked, above the answer. A forked child may be in another one.
    static KNOWN: AtomicU64 = AtomicU64::new(0);

    let (generation, mut known) = (u64::from(super::process::generation()), KNOWN.load(Relaxed));
    if known >> 32 != generation {
        known = generation << 32 | u64::from(ask());
        KNOWN.store(known, Relaxed);
    }
    Some(known as u32).filter(|&id| id != 0)
}

/// The namespace's inode number, or 0. gVisor makes up a new number each time that it is asked.
#[cfg(not(loom))]
#[cold]
fn ask() -> u32 {
    // SAFETY: all its fields are integers.
    let mut status: libc::stat = unsafe { core::mem::zeroed() };
    let path = c"/proc/self/ns/pid".as_ptr() as usize;
    let args = [libc::AT_FDCWD as usize, path, &raw mut status as usize, 0, 0, 0];
    // SAFETY: the kernel reads the path and fills in `status`, whose layout is its own.
    unsafe { crate::arch::syscall(libc::SYS_newfstatat, args) };
    if status.st_ino > BASE { status.st_ino as u32 } else { 0 }
}

#[cfg(loom)]
loom::thread_local! {
    static MODELLED: core::cell::Cell<Option<u32>> = core::cell::Cell::new(None);
}

#[cfg(loom)]
pub fn id() -> Option<u32> {
    MODELLED.with(core::cell::Cell::get)
}

/// Puts the calling thread of a model in a namespace.
#[cfg(loom)]
pub fn pretend(id: u32) {
    MODELLED.with(|modelled| modelled.set(Some(id)));
}
