//! RCU's callbacks, which wait on a lock-free stack for a grace period.
//!
//! Whoever holds `running` notes the top of the stack, waits for one grace period, cuts off that
//! batch and runs it, oldest first. That is a caller of [`Callbacks::run_pending`], or a worker
//! thread that exists only while there is work.
//!
//! | `worker` | Meaning |
//! |---|---|
//! | This process's generation | A worker will look at the stack again. |
//! | Any other | There is none, and the next push must start one. |
//!
//! A forked child runs its copy of the stack. A batch that another thread had cut off is never run
//! there. Pushing never waits; a caller of `run_pending` can starve at the unfair lock.

use core::ptr::null_mut;
#[cfg(not(loom))]
use core::{cell::Cell, sync::atomic::AtomicPtr};

#[cfg(loom)]
use loom::{cell::Cell, sync::atomic::AtomicPtr};

use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64, fence};
use crate::raw::fork_lock::ForkLock;
use crate::sys::{Errno, process, thread};

/// No generation or thread identity is 0.
const NO_WORKER: u32 = 0;
const NO_RUNNER: u64 = 0;

pub type Callback = unsafe extern "C" fn(*mut Head);

/// The link inside an object that waits for its callback.
#[repr(C)]
pub struct Head {
    next: Cell<*mut Head>,
    callback: Callback,
}

impl Head {
    pub fn new(callback: Callback) -> Self {
        Self { next: Cell::new(null_mut()), callback }
    }
}

#[derive(Default)]
pub struct Callbacks {
    /// The newest head.
    pending: AtomicPtr<Head>,
    /// Held from noting a batch until its last callback has returned.
    running: ForkLock,
    /// The identity of the thread that holds `running`.
    runner: AtomicU64,
    worker: AtomicU32,
}

impl Callbacks {
    const_fn! {
        pub fn new() -> Self {
            Self {
                pending: AtomicPtr::new(null_mut()),
                running: ForkLock::new(),
                runner: AtomicU64::new(NO_RUNNER),
                worker: AtomicU32::new(NO_WORKER),
            }
        }
    }

    /// Adds a callback. If there is no worker, `start_worker` has a new thread call
    /// [`work`](Self::work), and says whether it could.
    ///
    /// # Safety
    /// `head` must be initialized, and left alone until its callback runs, on any thread.
    pub unsafe fn push(&self, head: *mut Head, start_worker: impl FnOnce() -> bool) {
        // Release pairs with the acquires in `run_batch` and `cut`.
        let _ = self.pending.fetch_update(Release, Relaxed, |newest| {
            // SAFETY: the caller's promise.
            unsafe { (*head).next.set(newest) };
            Some(head)
        });
        // Pairs with the fence in `work`: it sees this callback, or this sees that it has resigned.
        fence(SeqCst);
        if self.appoint_worker() && !start_worker() {
            // The callbacks stay pending, for the next push to try again.
            self.worker.store(NO_WORKER, Relaxed);
        }
    }

    /// False if there is one already.
    fn appoint_worker(&self) -> bool {
        let generation = process::generation();
        self.worker.load(Relaxed) != generation
            && self.worker.swap(generation, Relaxed) != generation
    }

    /// The worker's life, which ends when it is idle or `grace` fails. It calls `gather` before
    /// each batch.
    pub fn work(&self, gather: impl Fn(), grace: impl Fn() -> Result<(), Errno>) {
        let is_idle = || self.pending.load(Relaxed).is_null();
        loop {
            gather();
            let busy = !is_idle();
            if busy && self.run_pending(&grace).is_ok() {
                continue;
            }
            self.worker.store(NO_WORKER, Relaxed);
            // Pairs with the fence in `push`.
            fence(SeqCst);
            if busy || is_idle() || !self.appoint_worker() {
                return;
            }
        }
    }

    /// Returns once every callback pushed before the call has run. Fails as `grace` does, leaving
    /// them pending, and with `EDEADLK` in a callback.
    pub fn run_pending(&self, grace: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
        if self.runner.load(Relaxed) == thread::identity() {
            return Err(libc::EDEADLK);
        }
        self.become_runner();
        let result = self.run_batch(grace);
        self.runner.store(NO_RUNNER, Relaxed);
        self.running.unlock();
        result
    }

    fn become_runner(&self) {
        self.running.lock();
        self.runner.store(thread::identity(), Relaxed);
    }

    /// Needs `running`.
    fn run_batch(&self, grace: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
        // Acquire pairs with the release in `push`.
        let newest = self.pending.load(Acquire);
        if newest.is_null() {
            return Ok(());
        }
        // The batch stays on the stack meanwhile, so a failure or a `fork` loses nothing.
        grace()?;
        // SAFETY: a head is valid until its callback runs, and only the holder of `running` touches
        // one that has been pushed.
        unsafe {
            self.cut(newest);
            let mut oldest = reverse(newest);
            while !oldest.is_null() {
                let (next, callback) = ((*oldest).next.get(), (*oldest).callback);
                let generation = process::generation();
                callback(oldest);
                if process::generation() != generation {
                    // The callback forked, and this is the child, which found the lock free.
                    self.become_runner();
                }
                oldest = next;
            }
        }
        Ok(())
    }

    /// Takes `newest` and all that are older off the stack.
    ///
    /// # Safety
    /// The caller holds `running`, and `newest` is on the stack.
    unsafe fn cut(&self, newest: *mut Head) {
        // Acquire pairs with the release in `push`.
        if let Err(mut later) = self.pending.compare_exchange(newest, null_mut(), Acquire, Acquire)
        {
            // SAFETY: the heads pushed since then lead to `newest`.
            unsafe {
                while (*later).next.get() != newest {
                    later = (*later).next.get();
                }
                (*later).next.set(null_mut());
            }
        }
    }
}

/// Turns a chain round, and returns its new start.
///
/// # Safety
/// The chain's heads must be valid, and the caller's alone.
unsafe fn reverse(mut rest: *mut Head) -> *mut Head {
    let mut reversed = null_mut();
    while !rest.is_null() {
        // SAFETY: the caller's promise.
        (reversed, rest) = (rest, unsafe { (*rest).next.replace(reversed) });
    }
    reversed
}
