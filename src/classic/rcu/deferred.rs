//! The process's one set of callbacks, and the background thread that runs them.

use core::ffi::c_void;
use core::ptr::{self, null_mut};

use super::section::{refuse_inside_section, wait_for_readers};
use crate::arch::Ordering::{AcqRel, Relaxed};
use crate::arch::{AtomicU32, AtomicU64};
use crate::classic::raw::rcu_callbacks::{Callbacks, Head};
use crate::classic::signal::without_signals;
use crate::sys::clock::{Clock, Deadline, MILLISECOND, Nanos, SECOND};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::{Errno, keeping_errno, module};

/// How long callbacks gather, so that one grace period serves many.
const BATCH_TIME: Nanos = 10 * MILLISECOND;
/// How long an unloading module waits for its worker. It has an end because the same wait comes at
/// `exit`, when a reader may never leave its section.
const LAST_CALL: Nanos = SECOND;
const NO_THREAD: libc::pthread_t = 0;

static CALLBACKS: Callbacks = Callbacks::new();
/// In an unloadable module, the newest worker. Each joins the one before it, and the module the last.
static UNJOINED: AtomicU64 = AtomicU64::new(NO_THREAD);
/// 1 once the module is going, when callbacks no longer gather.
static UNLOADING: AtomicU32 = AtomicU32::new(0);

/// # Safety
/// `head` must be initialized, and left alone until its callback runs, on any thread.
pub unsafe fn enqueue(head: *mut Head) {
    // SAFETY: the caller's promise.
    unsafe { CALLBACKS.push(head, || without_signals(|| keeping_errno(start_worker))) };
}

/// [`Callbacks::run_pending`]. It also fails with `EDEADLK` in a section.
pub fn run_pending() -> Result<(), Errno> {
    refuse_inside_section()?;
    CALLBACKS.run_pending(wait_for_readers)
}

/// The thread inherits the caller's signal mask.
fn start_worker() -> bool {
    let (mut worker, previous) = (NO_THREAD, replace_unjoined(NO_THREAD));
    // SAFETY: `work` takes a thread that nobody else joins, or none.
    let started =
        unsafe { libc::pthread_create(&mut worker, ptr::null(), work, previous as *mut _) } == 0;
    let unwanted = match started {
        true if module::is_unloadable() => replace_unjoined(worker),
        true => worker,
        false => replace_unjoined(previous),
    };
    if unwanted != NO_THREAD {
        // SAFETY: the thread is joinable, and nobody else has its name.
        unsafe { libc::pthread_detach(unwanted) };
    }
    started
}

fn replace_unjoined(thread: libc::pthread_t) -> libc::pthread_t {
    // AcqRel pairs with itself, so a thread is joined after it was created.
    UNJOINED.swap(thread, AcqRel)
}

extern "C" fn work(previous: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a C string of under 16 bytes, and `previous` is ours to join.
    unsafe {
        libc::pthread_setname_np(libc::pthread_self(), c"parkline-rcu".as_ptr());
        if previous as libc::pthread_t != NO_THREAD {
            libc::pthread_join(previous as libc::pthread_t, null_mut());
        }
    }
    CALLBACKS
        .work(|| _ = Futex::new(&UNLOADING, Scope::Private).nap(0, BATCH_TIME), wait_for_readers);
    null_mut()
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    /// No worker comes along into a forked child.
    extern "C" fn in_child() {
        replace_unjoined(NO_THREAD);
    }
    // SAFETY: the handler touches only a static.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = at_unload;

/// Lets the worker finish while its code is still mapped.
extern "C" fn at_unload() {
    let worker = replace_unjoined(NO_THREAD);
    if worker != NO_THREAD {
        UNLOADING.store(1, Relaxed);
        Futex::new(&UNLOADING, Scope::Private).wake(ALL);
        let end = Deadline { clock: Clock::Realtime, at: Clock::Realtime.now() + LAST_CALL };
        // SAFETY: the thread is joinable, and nobody else has its name.
        unsafe { libc::pthread_timedjoin_np(worker, null_mut(), &end.to_timespec()) };
    }
}
