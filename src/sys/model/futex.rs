//! The model's futexes: who sleeps on what, and how a sleep ends.
//!
//! A sleep with a deadline may time out at any step. A sleep without one ends only by a wake-up,
//! so a lost wake-up is a deadlock that loom reports. A recheck ends by itself only when no thread
//! can run, and [`rescues`] counts how often.

use std::cell::{Cell, RefCell};

use loom::sync::{Condvar, Mutex, MutexGuard};

use super::{NOW, kernel_id, timing};
use crate::arch::{AtomicU32, AtomicU64, Ordering::Relaxed};
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Deadline, Nanos};
use crate::sys::futex::{ALL, Futex, Scope, Wake};

/// loom's own limit.
const MAX_THREADS: usize = 5;
/// So many rechecks in one execution mean that nothing else will ever run.
const MAX_RESCUES: u32 = 20;

struct Sleeper {
    thread: u32,
    futex: Futex,
    rechecks: bool,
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

std::thread_local! {
    static KERNEL: RefCell<Kernel> = RefCell::default();
}

loom::lazy_static! {
    static ref BUCKET: Mutex<()> = Mutex::new(());
    static ref PARKERS: [Condvar; MAX_THREADS] = core::array::from_fn(|_| Condvar::new());
}

/// Starts an execution, with one thread.
pub(super) fn reset() {
    KERNEL.set(Kernel { threads: 1, ..Kernel::default() });
    let _ = (&*BUCKET, &*PARKERS);
}

/// How many rechecks had to end by themselves.
pub fn rescues() -> u32 {
    KERNEL.with_borrow(|kernel| kernel.rescues)
}

/// How many system calls were made to wake or move sleepers.
pub fn wake_calls() -> u32 {
    KERNEL.with_borrow(|kernel| kernel.wake_calls)
}

/// Counts a new thread, and returns its kernel id.
pub(super) fn add_thread() -> u32 {
    KERNEL.with_borrow_mut(|kernel| {
        kernel.threads += 1;
        kernel.threads
    })
}

fn exit_futex(done: &Cell<bool>) -> Futex {
    Futex::at(core::ptr::from_ref(done).cast(), Scope::Private)
}

/// Ends the calling thread: sets `done`, and wakes its joiner.
pub(super) fn exit(done: &Cell<bool>) {
    let _held = bucket();
    done.set(true);
    release(exit_futex(done), ALL);
    stop_running();
}

/// Sleeps until a thread has passed `done` to [`exit`].
pub(super) fn await_exit(done: &Cell<bool>) {
    let held = bucket();
    if !done.get() {
        block(held, exit_futex(done), false);
    }
}

fn bucket() -> MutexGuard<'static, ()> {
    BUCKET.lock().unwrap()
}

fn parker(thread: u32) -> &'static Condvar {
    &PARKERS[thread as usize - 1]
}

fn end_sleep(index: usize, outcome: Wake) {
    let sleeper = KERNEL.with_borrow_mut(|kernel| {
        let sleeper = kernel.sleepers.remove(index);
        kernel.stopped -= u32::from(sleeper.blocked);
        kernel.outcomes.push((sleeper.thread, outcome));
        sleeper
    });
    if sleeper.blocked {
        parker(sleeper.thread).notify_one();
    }
}

/// Notes that the caller blocks or exits. If nobody is left to run, a recheck ends.
fn stop_running() {
    let recheck = KERNEL.with_borrow_mut(|kernel| {
        kernel.stopped += 1;
        let idle = kernel.stopped == kernel.threads;
        let recheck = kernel.sleepers.iter().position(|sleeper| idle && sleeper.rechecks);
        kernel.rescues += u32::from(recheck.is_some());
        assert!(kernel.rescues < MAX_RESCUES, "deadlock: only rechecks are left running");
        recheck
    });
    if let Some(index) = recheck {
        end_sleep(index, Wake::TimedOut);
    }
}

fn take_outcome(thread: u32) -> Option<Wake> {
    KERNEL.with_borrow_mut(|kernel| {
        let index = kernel.outcomes.iter().position(|(owner, _)| *owner == thread)?;
        Some(kernel.outcomes.remove(index).1)
    })
}

fn block(mut held: MutexGuard<'static, ()>, futex: Futex, rechecks: bool) -> Wake {
    let thread = kernel_id();
    let sleeper = Sleeper { thread, futex, rechecks, blocked: true };
    KERNEL.with_borrow_mut(|kernel| kernel.sleepers.push(sleeper));
    stop_running();
    loop {
        match take_outcome(thread) {
            Some(outcome) => return outcome,
            None => held = parker(thread).wait(held).unwrap(),
        }
    }
}

/// Joins the queue, and leaves it again one step later unless it was woken in between.
fn doze(held: MutexGuard<'static, ()>, futex: Futex) -> Wake {
    let thread = kernel_id();
    let sleeper = Sleeper { thread, futex, rechecks: false, blocked: false };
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
            true => {
                let word = (*((futex.address & !7) as *const AtomicU64)).newest(Relaxed);
                (word >> (8 * (futex.address & 7))) as u32
            }
            false => (*(futex.address as *const AtomicU32)).newest(Relaxed),
        }
    }
}

pub fn wait(futex: Futex, expected: u32, deadline: Option<Deadline>, _: Cancel) -> Wake {
    let held = bucket();
    match deadline {
        _ if newest(futex) != expected => Wake::Changed,
        Some(end) => {
            let wake = doze(held, futex);
            if wake == Wake::TimedOut && end.at != Nanos::MAX {
                NOW.set(NOW.get().max(end.at));
            }
            wake
        }
        None => block(held, futex, false),
    }
}

pub fn wait_at_most(futex: Futex, expected: u32, _end: Deadline) -> Wake {
    let held = bucket();
    if newest(futex) != expected {
        Wake::Changed
    } else if timing().hasty_rechecks && rescues() == 0 {
        KERNEL.with_borrow_mut(|kernel| kernel.rescues += 1);
        doze(held, futex)
    } else {
        block(held, futex, true)
    }
}

fn next_sleeper(futex: Futex) -> Option<usize> {
    let matches = |sleeper: &Sleeper| {
        sleeper.futex.address == futex.address && sleeper.futex.bitset & futex.bitset != 0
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

pub fn wake(futex: Futex, count: u32) -> u32 {
    let _held = enter_to_wake();
    release(futex, count.max(1))
}

pub fn requeue(futex: Futex, target: Futex, count: u32) -> u32 {
    let _held = enter_to_wake();
    serve(futex.bitset(u32::MAX), count, |index| {
        KERNEL.with_borrow_mut(|kernel| {
            let mut sleeper = kernel.sleepers.remove(index);
            sleeper.futex.address = target.address;
            kernel.sleepers.push(sleeper);
        });
    })
}

pub fn increment_and_wake_all(futex: Futex) {
    let _held = enter_to_wake();
    assert!(!futex.wide);
    // SAFETY: the caller keeps the word alive.
    unsafe { &*(futex.address as *const AtomicU32) }.fetch_add(1, Relaxed);
    release(futex, ALL);
}
