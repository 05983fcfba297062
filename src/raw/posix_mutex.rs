//! POSIX's mutex types on the process-private [`Mutex`], in the 40 bytes of glibc's smallest.
//!
//! | Type | Relocked by its holder | Unlocked by another thread |
//! |---|---|---|
//! | normal, adaptive | deadlocks | works, as with glibc |
//! | recursive | counts, up to 2^32 | `EPERM` |
//! | error-checking | `EDEADLK` | `EPERM` |
//!
//! The kind word is defined here for every format of mutex: this one, `kernel_mutex` and glibc's.

use super::condvar::WaitMutex;
use super::mutex::Mutex;
use crate::arch::AtomicU64;
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::Deadline;
use crate::sys::{Errno, thread};

/// The types, with glibc's values. They are the low bits of the kind word at offset 16.
pub const NORMAL: u32 = 0;
pub const RECURSIVE: u32 = 1;
pub const ERRORCHECK: u32 = 2;
pub const ADAPTIVE: u32 = 3;
pub const TYPE_BITS: u32 = 3;
/// glibc's flags in the kind word. With any of them, the bytes are not a `PosixMutex`.
pub const ROBUST: u32 = 16;
pub const INHERIT: u32 = 32;
pub const PROTECT: u32 = 64;
pub const SHARED: u32 = 128;
pub const SPECIAL: u32 = ROBUST | INHERIT | PROTECT | SHARED;
/// Where every mutex keeps its kind word.
pub const KIND_OFFSET: usize = 16;

#[derive(Debug, Default)]
#[repr(C)]
pub struct PosixMutex {
    raw: Mutex,
    /// The holder's identity or 0, for the types that check it. Only the holder writes its own.
    owner: AtomicU64,
}

#[cfg(not(loom))]
const _: () = assert!(core::mem::offset_of!(Mutex, kind) == KIND_OFFSET);

impl PosixMutex {
    pub fn new(mutex_type: u32) -> Self {
        let mutex = Self::default();
        mutex.raw.kind.store(if mutex_type == ADAPTIVE { NORMAL } else { mutex_type }, Relaxed);
        mutex
    }

    /// The lock itself, which is all there is to a normal mutex.
    #[inline(always)]
    pub fn raw(&self) -> &Mutex {
        &self.raw
    }

    #[inline(always)]
    fn has_owner(&self) -> bool {
        matches!(self.raw.kind.load(Relaxed) & TYPE_BITS, RECURSIVE | ERRORCHECK)
    }

    /// Takes the lock through `acquire`. `relock` is an error-checking mutex's answer to its holder.
    #[inline(always)]
    fn acquire(
        &self,
        relock: Errno,
        acquire: impl FnOnce(&Mutex) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        if !self.has_owner() {
            return acquire(&self.raw);
        }
        let caller = thread::identity();
        if self.owner.load(Relaxed) != caller {
            acquire(&self.raw)?;
            self.owner.store(caller, Relaxed);
        } else if self.raw.kind.load(Relaxed) & TYPE_BITS == RECURSIVE {
            let depth = self.raw.depth.load(Relaxed).checked_add(1).ok_or(libc::EAGAIN)?;
            self.raw.depth.store(depth, Relaxed);
        } else {
            return Err(relock);
        }
        Ok(())
    }

    #[inline(always)]
    fn release(&self, release: impl FnOnce(&Mutex)) -> Result<(), Errno> {
        if self.has_owner() {
            if self.owner.load(Relaxed) != thread::identity() {
                return Err(libc::EPERM);
            }
            if let Some(depth) = self.raw.depth.load(Relaxed).checked_sub(1) {
                self.raw.depth.store(depth, Relaxed);
                return Ok(());
            }
            self.owner.store(0, Relaxed);
        }
        release(&self.raw);
        Ok(())
    }

    #[inline]
    pub fn lock(&self) -> Result<(), Errno> {
        self.acquire(libc::EDEADLK, |raw| {
            raw.lock();
            Ok(())
        })
    }

    #[inline]
    pub fn try_lock(&self) -> Result<(), Errno> {
        self.acquire(libc::EBUSY, |raw| raw.try_lock().then_some(()).ok_or(libc::EBUSY))
    }

    /// A bad deadline is only an error if the caller has to wait.
    #[inline]
    pub fn lock_until(&self, deadline: Result<Deadline, Errno>) -> Result<(), Errno> {
        self.acquire(libc::EDEADLK, |raw| {
            let locked = raw.try_lock() || raw.lock_until(deadline?);
            locked.then_some(()).ok_or(libc::ETIMEDOUT)
        })
    }

    #[inline]
    pub fn unlock(&self) -> Result<(), Errno> {
        self.release(Mutex::unlock)
    }

    /// Fails with `EBUSY` while the mutex is held.
    pub fn destroy(&self) -> Result<(), Errno> {
        if self.raw.is_locked() { Err(libc::EBUSY) } else { Ok(()) }
    }
}

/// As with glibc, a wait gives up one level of a recursive mutex.
impl WaitMutex for PosixMutex {
    fn unlock(&self) -> Result<(), Errno> {
        self.release(Mutex::unlock_to_wait)
    }

    fn relock(&self) -> Result<(), Errno> {
        self.lock()
    }

    fn with_porch(&self) -> Option<&Mutex> {
        // Asked before the unlock. A mutex that stays held has not been readied for a porch.
        (self.raw.depth.load(Relaxed) == 0).then_some(&self.raw)
    }
}
