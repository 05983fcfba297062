//! Blocking signals, and the section that adds a lock.
//!
//! | `mutex` | `owner` | Meaning |
//! |---|---|---|
//! | free | 0 | Nobody is inside. |
//! | held | a thread | That thread is inside, and `mask` is its signal mask from before. |
//! | held | 0 | A thread is on its way in or out. |
//!
//! The mutex is waited for and held only with signals blocked, so a handler never finds it held by
//! the thread that it interrupted. Waiting is bounded as the mutex's is.

use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, c_int};

use crate::arch::Ordering::Relaxed;
use crate::arch::{self, AtomicU64};
use crate::raw::mutex::Mutex;
use crate::sys::clock::Deadline;
use crate::sys::{Errno, broken, thread};

const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// The thread raises these itself, and blocking one makes it fatal.
const FAULTS: u64 =
    bit(SIGSEGV) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGILL) | bit(SIGTRAP) | bit(SIGSYS);
/// glibc's own, for cancellation and `setuid`.
const RESERVED: u64 = bit(32) | bit(33);

fn change_mask(how: c_int, mask: u64) -> u64 {
    let mut old = 0u64;
    let args =
        [how as usize, &raw const mask as usize, &raw mut old as usize, size_of::<u64>(), 0, 0];
    // SAFETY: both sets have the kernel's size, which is the last argument.
    if unsafe { arch::syscall(libc::SYS_rt_sigprocmask, args) } != 0 {
        broken();
    }
    old
}

/// Blocks the calling thread's signals, and returns its previous mask.
pub fn block() -> u64 {
    change_mask(libc::SIG_BLOCK, !(FAULTS | RESERVED))
}

pub fn restore(mask: u64) {
    change_mask(libc::SIG_SETMASK, mask);
}

/// All-zero bytes are a free section.
#[derive(Default)]
#[repr(C)]
pub struct Section {
    mutex: Mutex,
    /// Only the thread inside writes its own identity here.
    owner: AtomicU64,
    mask: AtomicU64,
}

impl Section {
    pub const fn new() -> Self {
        Self { mutex: Mutex::new(), owner: AtomicU64::new(0), mask: AtomicU64::new(0) }
    }

    fn is_inside(&self) -> bool {
        self.owner.load(Relaxed) == thread::identity()
    }

    fn enter_through(&self, lock: impl FnOnce(&Mutex) -> Result<(), Errno>) -> Result<(), Errno> {
        let mask = block();
        lock(&self.mutex).inspect_err(|_| restore(mask))?;
        self.owner.store(thread::identity(), Relaxed);
        self.mask.store(mask, Relaxed);
        Ok(())
    }

    /// Fails with `EDEADLK` if the caller is inside, or `ETIMEDOUT`.
    pub fn enter(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        self.enter_through(|mutex| match deadline {
            _ if self.is_inside() => Err(libc::EDEADLK),
            Some(deadline) => mutex.lock_until(deadline).then_some(()).ok_or(libc::ETIMEDOUT),
            None => {
                mutex.lock();
                Ok(())
            }
        })
    }

    /// Fails with `EBUSY`.
    pub fn try_enter(&self) -> Result<(), Errno> {
        self.enter_through(|mutex| mutex.try_lock().then_some(()).ok_or(libc::EBUSY))
    }

    /// Fails with `EPERM` unless the caller is inside.
    pub fn leave(&self) -> Result<(), Errno> {
        if !self.is_inside() {
            return Err(libc::EPERM);
        }
        let mask = self.mask.load(Relaxed);
        self.owner.store(0, Relaxed);
        self.mutex.unlock();
        restore(mask);
        Ok(())
    }
}
