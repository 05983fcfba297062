//! The kernel, as the loom models see it. Models start with [`check`] and use [`spawn`].
//!
//! This file has the threads, the clock and the process. Each kind of system call has its own.

mod futex;
pub mod pi_futex;
pub mod policy;
pub mod scheduler;

use std::cell::Cell;
use std::rc::Rc;

pub(super) use self::futex::{increment_and_wake_all, requeue, wait, wait_at_most, wake};
pub use self::futex::{rescues, wake_calls};
use super::clock::{Clock, Deadline, Nanos, SECOND};
use super::thread::Local;
use crate::arch::FRESH_LOADS;

/// The choices that a real run makes by timing, fixed for one model.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// How often a spin looks before it gives up.
    pub polls: u32,
    /// How far the clock moves each time it is read.
    pub tick: Nanos,
    /// Whether every counted read biases an rwlock.
    pub biases: bool,
    /// Whether a sleep at a reserved lock has its timer. Without, only a wake-up ends it.
    pub reservations_lapse: bool,
    /// Whether a recheck may end at any step, as when the waker is merely slow.
    pub hasty_rechecks: bool,
    /// Whether the newest sleeper is woken first, as if it had a real-time priority.
    pub newest_first: bool,
}

// loom runs all its threads on one real thread, so these are global to a model.
std::thread_local! {
    static TIMING: Cell<Timing> = Cell::default();
    static NOW: Cell<Nanos> = const { Cell::new(0) };
    static GENERATION: Cell<u32> = const { Cell::new(1) };
}

loom::thread_local! {
    static LOCAL: Local = Local::default();
    static ID: Cell<u32> = Cell::new(1);
}

/// Explores `body` with up to `preemptions` forced switches, unless `LOOM_MAX_PREEMPTIONS` is set.
pub fn check(preemptions: usize, timing: Timing, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(move || {
        TIMING.set(timing);
        NOW.set(SECOND);
        GENERATION.set(1);
        futex::reset();
        body();
    });
}

/// [`check`] for a model too large for stale loads: each load returns the newest value.
pub fn check_fresh(preemptions: usize, timing: Timing, body: impl Fn() + Send + Sync + 'static) {
    FRESH_LOADS.set(true);
    check(preemptions, timing, body);
    FRESH_LOADS.set(false);
}

pub fn timing() -> Timing {
    TIMING.get()
}

/// A deadline that may pass during any sleep, and at no other time.
pub fn deadline() -> Deadline {
    Deadline { clock: Clock::Monotonic, at: Nanos::MAX }
}

pub struct Thread<T> {
    handle: loom::thread::JoinHandle<T>,
    /// Set when the body has returned; the joiner sleeps on it like on any futex.
    done: Rc<Cell<bool>>,
}

/// Starts a thread that the model knows about.
pub fn spawn<T: 'static>(body: impl FnOnce() -> T + 'static) -> Thread<T> {
    let (id, done) = (futex::add_thread(), Rc::new(Cell::new(false)));
    let flag = done.clone();
    let handle = loom::thread::spawn(move || {
        ID.with(|cell| cell.set(id));
        let result = body();
        futex::exit(&flag);
        result
    });
    Thread { handle, done }
}

impl<T> Thread<T> {
    pub fn join(self) -> T {
        futex::await_exit(&self.done);
        self.handle.join().unwrap()
    }
}

pub(super) fn clock_gettime(clock: libc::clockid_t) -> libc::timespec {
    NOW.set(NOW.get() + timing().tick);
    Deadline { clock: Clock::from_id(clock).unwrap(), at: NOW.get() }.to_timespec()
}

pub fn with_local<R>(body: impl FnOnce(&Local) -> R) -> R {
    LOCAL.with(body)
}

pub(super) fn with_static_local<R>(body: impl FnOnce(&Local) -> R) -> Option<R> {
    Some(with_local(body))
}

pub fn yield_now() {
    loom::thread::yield_now();
}

pub(super) fn kernel_id() -> u32 {
    ID.with(Cell::get)
}

pub(super) fn thread_pointer() -> usize {
    0
}

/// The model has no glibc, so the cached id is the kernel's.
pub mod cached_id {
    pub fn get() -> u32 {
        super::kernel_id()
    }

    pub fn known() -> Option<u32> {
        Some(get())
    }
}

/// The model's process.
pub mod process {
    use super::GENERATION;

    pub use generation as known_generation;

    pub fn generation() -> u32 {
        GENERATION.get()
    }

    /// From here on, the model is a forked child.
    pub fn pretend_fork() {
        GENERATION.set(generation() + 1);
    }

    pub fn identity_at_fork() -> u64 {
        0
    }

    pub fn has_forked() -> bool {
        generation() > 1
    }

    pub use is_single_threaded as is_alone_or_observed;

    pub fn is_single_threaded() -> bool {
        false
    }
}
