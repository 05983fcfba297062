//! Callbacks that run after a grace period.
//!
//! They wait on a lock-free stack. Whoever holds `RUNNING` takes the whole stack, waits for one
//! grace period and runs them, oldest first. That is a caller of [`run_pending`], or a background
//! thread that exists only while there is work. A forked child runs its copy of the stack; a batch
//! that another thread had taken is never run there.

use core::ffi::c_void;
use core::ptr::{self, null_mut};
use core::sync::atomic::AtomicPtr;
use core::time::Duration;

use super::{refuse_inside_section, wait_for_readers};
use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64, fence};
use crate::classic::signal::without_signals;
use crate::raw::fork_lock::ForkLock;
use crate::sys::{Errno, process, thread};

/// How long callbacks gather, so that one grace period serves many.
const BATCH_TIME: Duration = Duration::from_millis(10);

pub type Callback = unsafe extern "C" fn(*mut Head);

/// The link inside an object that waits for its callback.
#[repr(C)]
pub struct Head {
    next: *mut Head,
    callback: Callback,
}

impl Head {
    pub fn new(callback: Callback) -> Self {
        Self { next: null_mut(), callback }
    }
}

static PENDING: AtomicPtr<Head> = AtomicPtr::new(null_mut());
/// Held from taking a batch until its last callback has returned.
static RUNNING: ForkLock = ForkLock::new();
/// The identity of the thread that holds `RUNNING`, or 0.
static RUNNER: AtomicU64 = AtomicU64::new(0);
/// The process generation in which the background thread is at work, or 0.
static WORKER: AtomicU32 = AtomicU32::new(0);

/// # Safety
/// `head` must be initialized, and left alone until its callback runs, on any thread.
pub unsafe fn enqueue(head: *mut Head) {
    // Release pairs with the acquire in `run_batch`.
    let _ = PENDING.fetch_update(Release, Relaxed, |first| {
        // SAFETY: the caller's promise.
        unsafe { (*head).next = first };
        Some(head)
    });
    // Pairs with the fence in `work`: it sees this callback, or this sees that it has resigned.
    fence(SeqCst);
    if become_worker() && !without_signals(start_worker) {
        // The callbacks stay pending, for the next call to try again.
        WORKER.store(0, Relaxed);
    }
}

fn become_worker() -> bool {
    let generation = process::generation();
    WORKER.load(Relaxed) != generation && WORKER.swap(generation, Relaxed) != generation
}

/// The thread inherits the caller's signal mask.
fn start_worker() -> bool {
    let mut worker = 0;
    // SAFETY: `errno` is this thread's; `work` takes no argument; the new thread is joinable.
    unsafe {
        let errno = *libc::__errno_location();
        let started = libc::pthread_create(&mut worker, ptr::null(), work, null_mut()) == 0;
        if started {
            libc::pthread_detach(worker);
        }
        *libc::__errno_location() = errno;
        started
    }
}

extern "C" fn work(_: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a C string of under 16 bytes.
    unsafe { libc::pthread_setname_np(libc::pthread_self(), c"parkline-rcu".as_ptr()) };
    let is_idle = || PENDING.load(Relaxed).is_null();
    loop {
        std::thread::sleep(BATCH_TIME);
        let busy = !is_idle();
        if busy && run_pending().is_ok() {
            continue;
        }
        // Idle, or grace periods fail: resign until the next callback comes.
        WORKER.store(0, Relaxed);
        // Pairs with the fence in `enqueue`.
        fence(SeqCst);
        if busy || is_idle() || !become_worker() {
            return null_mut();
        }
    }
}

/// Returns once every callback enqueued before the call has run. Fails as `wait_for_readers` does,
/// leaving them pending, and with `EDEADLK` in a callback.
pub fn run_pending() -> Result<(), Errno> {
    refuse_inside_section()?;
    if RUNNER.load(Relaxed) == thread::identity() {
        return Err(libc::EDEADLK);
    }
    RUNNING.lock();
    RUNNER.store(thread::identity(), Relaxed);
    let result = run_batch();
    RUNNER.store(0, Relaxed);
    RUNNING.unlock();
    result
}

fn run_batch() -> Result<(), Errno> {
    // The batch stays on the stack during the grace period, so a failure or `fork` loses nothing.
    // The acquires pair with the release in `enqueue`.
    let mut newest = PENDING.load(Acquire);
    if newest.is_null() {
        return Ok(());
    }
    wait_for_readers()?;
    // SAFETY: the heads are valid until their callbacks run, and only the holder of `RUNNING`
    // touches one that is on the stack.
    unsafe {
        if let Err(mut later) = PENDING.compare_exchange(newest, null_mut(), Acquire, Acquire) {
            while (*later).next != newest {
                later = (*later).next;
            }
            (*later).next = null_mut();
        }
        let mut oldest = null_mut();
        while !newest.is_null() {
            (oldest, newest) = (newest, ptr::replace(&raw mut (*newest).next, oldest));
        }
        while !oldest.is_null() {
            let Head { next, callback } = oldest.read();
            callback(oldest);
            oldest = next;
        }
    }
    Ok(())
}
