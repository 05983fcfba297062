//! The kernel, as the loom models see it.
//!
//! A sleep with a deadline may time out at any step. A sleep without one ends only by a wake-up,
//! so a lost wake-up is a deadlock that loom reports. A patrol ends by itself only when no thread
//! can run, and [`rescues`] counts how often. Models start with [`check`] and use [`spawn`].

use std::cell::{Cell, RefCell};

use loom::sync::{Condvar, Mutex, MutexGuard};

use super::cancel::Cancel;
use super::clock::{Clock, Deadline, Nanos, SECOND};
use super::futex::{ALL, Futex, Scope, Wake};
use super::thread::Local;
use crate::arch::{AtomicU32, AtomicU64, FRESH_LOADS, Ordering::Relaxed};

/// The choices that a real run makes by timing, fixed for one model.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// How often a spin looks before it gives up.
    pub polls: u32,
    /// How far the clock moves each time it is read.
    pub tick: Nanos,
    /// Whether threads believe that they collide on a lock all the time.
    pub thrashing: bool,
    /// Whether a patrol may end at any step, as when the waker is merely slow.
    pub hasty_patrols: bool,
    /// Whether the newest sleeper is woken first, as if it had a real-time priority.
    pub newest_first: bool,
}

struct Sleeper {
    thread: u32,
    futex: Futex,
    patrols: bool,
    blocked: bool,
}

#[derive(Default)]
struct Kernel {
    sleepers: Vec<Sleeper>,
    outcomes: Vec<(u32, Wake)>,
    threads: u32,
    stopped: u32,
    rescues: u32,
    wake_calls: u32,
}

// loom runs all its threads on one real thread, so these are global to a model.
std::thread_local! {
    static TIMING: Cell<Timing> = Cell::default();
    static NOW: Cell<Nanos> = const { Cell::new(0) };
    static GENERATION: Cell<u32> = const { Cell::new(1) };
    static KERNEL: RefCell<Kernel> = RefCell::default();
}

const MAX_THREADS: usize = 5;

loom::lazy_static! {
    static ref BUCKET: Mutex<()> = Mutex::new(());
    static ref BEDS: [Condvar; MAX_THREADS] = core::array::from_fn(|_| Condvar::new());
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
        KERNEL.set(Kernel { threads: 1, ..Kernel::default() });
        let _ = (&*BUCKET, &*BEDS);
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

/// How many patrols had to end by themselves.
pub fn rescues() -> u32 {
    KERNEL.with_borrow(|kernel| kernel.rescues)
}

/// How many system calls were made to wake or move sleepers.
pub fn wake_calls() -> u32 {
    KERNEL.with_borrow(|kernel| kernel.wake_calls)
}

/// A deadline that may pass during any sleep, and at no other time.
pub fn deadline() -> Deadline {
    Deadline { clock: Clock::Monotonic, at: Nanos::MAX }
}

pub struct Thread<T> {
    handle: loom::thread::JoinHandle<T>,
    /// Set when the body has returned; the joiner sleeps on it like on any futex.
    done: std::sync::Arc<Cell<bool>>,
}

fn exit_futex(done: &Cell<bool>) -> Futex {
    Futex::new(core::ptr::from_ref(done).cast(), Scope::Private)
}

/// Starts a thread that the model knows about.
#[allow(clippy::arc_with_non_send_sync, reason = "loom's threads share one real thread")]
pub fn spawn<T: 'static>(body: impl FnOnce() -> T + 'static) -> Thread<T> {
    let id = KERNEL.with_borrow_mut(|kernel| {
        kernel.threads += 1;
        kernel.threads
    });
    let done = std::sync::Arc::new(Cell::new(false));
    let flag = done.clone();
    let handle = loom::thread::spawn(move || {
        ID.with(|cell| cell.set(id));
        let result = body();
        let _bucket = bucket();
        flag.set(true);
        release(exit_futex(&flag), ALL);
        stop_running();
        result
    });
    Thread { handle, done }
}

impl<T> Thread<T> {
    pub fn join(self) -> T {
        let held = bucket();
        if self.done.get() {
            drop(held);
        } else {
            block(held, exit_futex(&self.done), false);
        }
        self.handle.join().unwrap()
    }
}

fn bucket() -> MutexGuard<'static, ()> {
    BUCKET.lock().unwrap()
}

fn bed(thread: u32) -> &'static Condvar {
    &BEDS[thread as usize - 1]
}

fn end_sleep(index: usize, outcome: Wake) {
    let sleeper = KERNEL.with_borrow_mut(|kernel| {
        let sleeper = kernel.sleepers.remove(index);
        kernel.stopped -= u32::from(sleeper.blocked);
        kernel.outcomes.push((sleeper.thread, outcome));
        sleeper
    });
    if sleeper.blocked {
        bed(sleeper.thread).notify_one();
    }
}

/// Notes that the caller blocks or exits. If nobody is left to run, a patrol ends.
fn stop_running() {
    let patrol = KERNEL.with_borrow_mut(|kernel| {
        kernel.stopped += 1;
        let idle = kernel.stopped == kernel.threads;
        let patrol = kernel.sleepers.iter().position(|sleeper| idle && sleeper.patrols);
        kernel.rescues += u32::from(patrol.is_some());
        assert!(kernel.rescues < 20, "deadlock: only patrols are left running");
        patrol
    });
    if let Some(index) = patrol {
        end_sleep(index, Wake::TimedOut);
    }
}

fn take_outcome(thread: u32) -> Option<Wake> {
    KERNEL.with_borrow_mut(|kernel| {
        let index = kernel.outcomes.iter().position(|(owner, _)| *owner == thread)?;
        Some(kernel.outcomes.remove(index).1)
    })
}

fn block(mut held: MutexGuard<'static, ()>, futex: Futex, patrols: bool) -> Wake {
    let thread = kernel_id();
    let sleeper = Sleeper { thread, futex, patrols, blocked: true };
    KERNEL.with_borrow_mut(|kernel| kernel.sleepers.push(sleeper));
    stop_running();
    loop {
        match take_outcome(thread) {
            Some(outcome) => return outcome,
            None => held = bed(thread).wait(held).unwrap(),
        }
    }
}

/// Joins the queue, and leaves it again one step later unless it was woken in between.
fn doze(held: MutexGuard<'static, ()>, futex: Futex) -> Wake {
    let thread = kernel_id();
    let sleeper = Sleeper { thread, futex, patrols: false, blocked: false };
    KERNEL.with_borrow_mut(|kernel| kernel.sleepers.push(sleeper));
    drop(held);
    let _held = bucket();
    KERNEL.with_borrow_mut(|kernel| kernel.sleepers.retain(|sleeper| sleeper.thread != thread));
    take_outcome(thread).unwrap_or(Wake::TimedOut)
}

/// The word's newest value, as the kernel's full barrier would find it.
fn newest(futex: Futex) -> u32 {
    // SAFETY: a model keeps its words alive while a thread may sleep on them.
    unsafe {
        match futex.wide {
            true => (*(futex.address as *const AtomicU64)).newest(Relaxed) as u32,
            false => (*(futex.address as *const AtomicU32)).newest(Relaxed),
        }
    }
}

pub(super) fn wait(futex: Futex, expected: u32, deadline: Option<Deadline>, _: Cancel) -> Wake {
    let held = bucket();
    match deadline {
        _ if newest(futex) != expected => Wake::Changed,
        Some(end) => {
            let wake = doze(held, futex);
            if wake == Wake::TimedOut && end.at != Nanos::MAX {
                // A nap has run its course.
                NOW.set(NOW.get().max(end.at));
            }
            wake
        }
        None => block(held, futex, false),
    }
}

pub(super) fn patrol(futex: Futex, expected: u32, _end: Deadline) -> Wake {
    let held = bucket();
    if newest(futex) != expected {
        Wake::Changed
    } else if timing().hasty_patrols && rescues() == 0 {
        KERNEL.with_borrow_mut(|kernel| kernel.rescues += 1);
        doze(held, futex)
    } else {
        block(held, futex, true)
    }
}

fn next_sleeper(futex: Futex) -> Option<usize> {
    let matches = |sleeper: &Sleeper| {
        sleeper.futex.address == futex.address && sleeper.futex.lanes & futex.lanes != 0
    };
    KERNEL.with_borrow(|kernel| match timing().newest_first {
        true => kernel.sleepers.iter().rposition(matches),
        false => kernel.sleepers.iter().position(matches),
    })
}

fn serve(futex: Futex, count: u32, action: impl Fn(usize)) -> u32 {
    (0..count).map_while(|_| next_sleeper(futex).map(&action)).count() as u32
}

fn release(futex: Futex, count: u32) -> u32 {
    serve(futex, count, |index| end_sleep(index, Wake::Woken))
}

fn enter_to_wake() -> MutexGuard<'static, ()> {
    let held = bucket();
    KERNEL.with_borrow_mut(|kernel| kernel.wake_calls += 1);
    held
}

pub(super) fn wake(futex: Futex, count: u32) -> u32 {
    let _held = enter_to_wake();
    release(futex, count.max(1))
}

pub(super) fn requeue(futex: Futex, target: Futex, count: u32) -> u32 {
    let _held = enter_to_wake();
    serve(futex.lanes(u32::MAX), count, |index| {
        KERNEL.with_borrow_mut(|kernel| {
            let mut sleeper = kernel.sleepers.remove(index);
            sleeper.futex.address = target.address;
            kernel.sleepers.push(sleeper);
        });
    })
}

pub(super) fn increment_and_wake_all(futex: Futex) {
    let _held = enter_to_wake();
    assert!(!futex.wide);
    // SAFETY: the caller keeps the word alive.
    unsafe { &*(futex.address as *const AtomicU32) }.fetch_add(1, Relaxed);
    release(futex, ALL);
}

pub(super) fn clock_gettime(clock: libc::clockid_t) -> libc::timespec {
    NOW.set(NOW.get() + timing().tick);
    Deadline { clock: Clock::from_id(clock).unwrap(), at: NOW.get() }.to_timespec()
}

pub fn with_local<R>(body: impl FnOnce(&Local) -> R) -> R {
    LOCAL.with(body)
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

/// The model's process.
pub mod process {
    use super::GENERATION;

    pub fn generation() -> u32 {
        GENERATION.get()
    }

    /// From here on, the model is a forked child.
    pub fn pretend_fork() {
        GENERATION.set(generation() + 1);
    }

    pub fn is_single_threaded() -> bool {
        false
    }
}
