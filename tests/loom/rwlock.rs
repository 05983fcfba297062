//! The reader-writer lock. With `Timing::thrashing`, every counted read biases it.

use std::rc::Rc;

use parkline::arch::Ordering::Relaxed;
use parkline::arch::{AtomicU32, AtomicU64};
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::futex::Futex;
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Thread, Timing, check, check_fresh, deadline, rescues, spawn};

use self::Step::*;
use crate::support::Counter;

const KINDS: [Kind; 3] = [Kind::PreferReaders, Kind::PreferWriters, Kind::PhaseFair];

struct Shared {
    lock: RwLock,
    data: Counter,
}

#[derive(Clone, Copy)]
enum Step {
    Read,
    TimedRead,
    NestedRead,
    Write,
    TimedWrite,
    TryWrite,
    Downgrade,
}

/// Returns how many writes it made.
fn run(Shared { lock, data }: &Shared, step: Step) -> u32 {
    let taken = match step {
        Read | NestedRead => lock.read(None).is_ok(),
        TimedRead => lock.read(Some(deadline())).is_ok(),
        Write | Downgrade => lock.write(None).is_ok(),
        TimedWrite => lock.write(Some(deadline())).is_ok(),
        TryWrite => lock.try_write(),
    };
    if !taken {
        assert!(matches!(step, TimedRead | TimedWrite | TryWrite));
        return 0;
    }
    let writes = !matches!(step, Read | TimedRead | NestedRead);
    if writes {
        data.add();
    }
    match step {
        Downgrade => lock.downgrade(),
        NestedRead => lock.read_recursive(None).and_then(|()| lock.unlock()).unwrap(),
        _ => {}
    }
    data.get();
    lock.unlock().unwrap();
    writes.into()
}

fn start(shared: &Rc<Shared>, step: Step) -> Thread<u32> {
    let shared = shared.clone();
    spawn(move || run(&shared, step))
}

/// A lock that has been read once, and so is biased if the model says so.
fn fresh(kind: Kind) -> Rc<Shared> {
    let shared = Rc::new(Shared { lock: RwLock::new(kind, Private), data: Counter::default() });
    shared.lock.read(None).unwrap();
    assert!(!shared.lock.try_write());
    shared.lock.unlock().unwrap();
    shared
}

fn finish(shared: &Shared, writes: u32, threads: Vec<Thread<u32>>) {
    let writes = writes + threads.into_iter().map(Thread::join).sum::<u32>();
    assert_eq!(shared.data.get(), writes);
    assert!(!shared.lock.is_locked());
    assert!(shared.lock.try_write());
    shared.lock.unlock().unwrap();
    shared.lock.try_read().unwrap();
}

/// The first step runs on the main thread and the others beside it, on each kind of lock.
fn race(preemptions: usize, timing: Timing, steps: &'static [Step]) {
    let check = if steps.len() == 2 { check } else { check_fresh };
    for kind in KINDS {
        check(preemptions, timing, move || {
            let shared = fresh(kind);
            let threads = steps[1..].iter().map(|&step| start(&shared, step)).collect();
            finish(&shared, run(&shared, steps[0]), threads);
            assert!(timing.thrashing || rescues() == 0);
        });
    }
}

/// The steps arrive while the main thread holds the lock, which it then takes once more.
fn queue_up(preemptions: usize, timing: Timing, writes: bool, steps: &'static [Step]) {
    for kind in KINDS {
        check_fresh(preemptions, timing, move || {
            let shared = fresh(kind);
            if writes { shared.lock.write(None) } else { shared.lock.read(None) }.unwrap();
            let threads = steps.iter().map(|&step| start(&shared, step)).collect();
            shared.data.get();
            shared.lock.unlock().unwrap();
            finish(&shared, run(&shared, if writes { Write } else { Read }), threads);
        });
    }
}

/// A recheck of our own ends only once the others sleep.
fn await_sleepers() {
    Futex::new(&AtomicU32::new(0), Private).wait_at_most(0, 1, None);
}

fn counted() -> Timing {
    Timing::default()
}

fn biased() -> Timing {
    Timing { thrashing: true, ..Timing::default() }
}

#[test]
fn counted_readers_and_writers_exclude_each_other_and_all_finish() {
    race(3, counted(), &[Write, Write]);
    race(3, counted(), &[Write, TimedRead]);
    race(2, counted(), &[Write, Read, Write]);
    race(2, Timing { polls: 1, ..counted() }, &[Read, Write, Read]);
}

#[test]
fn sleepers_are_all_served_in_whatever_order_the_kernel_picks() {
    for newest_first in [false, true] {
        queue_up(2, Timing { newest_first, ..counted() }, true, &[Read, Write]);
        queue_up(1, Timing { newest_first, ..counted() }, true, &[Read, Write, Read]);
    }
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    queue_up(2, counted(), true, &[TimedRead, Write]);
    queue_up(2, counted(), true, &[TimedWrite, Read]);
    queue_up(2, counted(), false, &[TimedWrite, Write]);
}

#[test]
fn readers_behind_a_writer_that_gives_up_join_the_holder() {
    for kind in KINDS {
        check_fresh(3, counted(), move || {
            let shared = fresh(kind);
            shared.lock.read(None).unwrap();
            let threads = [TimedWrite, Read].map(|step| start(&shared, step));
            assert_eq!(threads.map(Thread::join), [0, 0]);
        });
    }
}

#[test]
fn a_writer_never_overlaps_a_slot_reader() {
    race(3, biased(), &[Read, Write]);
    race(3, Timing { polls: 1, hasty_rechecks: true, ..biased() }, &[Write, Read]);
    race(2, biased(), &[Read, TryWrite, Read]);
}

#[test]
fn writers_stalled_on_a_slot_all_finish() {
    queue_up(2, biased(), false, &[Write, Write]);
}

#[test]
fn a_stalled_writer_that_times_out_strands_nobody() {
    race(2, biased(), &[Read, TimedWrite, Write]);
}

#[test]
fn a_slot_holder_wakes_the_writer_that_asked_in_time() {
    check_fresh(3, biased(), || {
        let shared = fresh(Kind::PreferWriters);
        shared.lock.read(None).unwrap();
        let writer = start(&shared, Write);
        await_sleepers();
        let before = rescues();
        shared.lock.unlock().unwrap();
        writer.join();
        assert_eq!(rescues(), before);
    });
}

#[test]
fn a_nested_read_passes_a_waiting_writer() {
    race(3, counted(), &[NestedRead, Write]);
    race(3, biased(), &[NestedRead, Write]);
}

#[test]
fn a_downgrade_lets_no_writer_in_and_strands_nobody() {
    race(2, counted(), &[Downgrade, Read, Write]);
}

#[test]
fn another_thread_may_release_a_slot_hold() {
    check_fresh(2, biased(), || {
        let shared = fresh(Kind::PreferReaders);
        shared.lock.read(None).unwrap();
        let copy = shared.clone();
        let successor = spawn(move || {
            copy.data.get();
            copy.lock.unlock().map(|()| 0).unwrap()
        });
        let threads = vec![successor, start(&shared, Write)];
        finish(&shared, run(&shared, Read), threads);
    });
}

/// A lock that the main thread holds, as a `fork` or a stop leaves it: with the marks of a waiter
/// that never runs again.
fn deserted(kind: Kind, writes: bool, waiter: Step) -> (Rc<Shared>, u32) {
    let shared = fresh(kind);
    let hold = || if writes { shared.lock.write(None) } else { shared.lock.read(None) }.unwrap();
    // SAFETY: the lock begins with its word.
    let word = unsafe { &*std::ptr::from_ref(&shared.lock).cast::<AtomicU64>() };
    hold();
    let thread = start(&shared, waiter);
    await_sleepers();
    let marked = word.load(Relaxed);
    shared.lock.unlock().unwrap();
    let written = thread.join();
    hold();
    word.swap(marked, Relaxed);
    (shared, written)
}

#[test]
fn nobody_waits_for_a_waiter_that_is_gone() {
    for kind in KINDS {
        for (writes, gone) in [(true, Read), (true, Write), (false, Write)] {
            check_fresh(1, counted(), move || {
                let (shared, written) = deserted(kind, writes, gone);
                let threads = vec![start(&shared, Read), start(&shared, Write)];
                shared.lock.unlock().unwrap();
                finish(&shared, written, threads);
            });
            for step in [Read, Write] {
                check_fresh(2, counted(), move || {
                    let (shared, written) = deserted(kind, writes, gone);
                    let threads = vec![start(&shared, step)];
                    shared.lock.unlock().unwrap();
                    finish(&shared, written, threads);
                });
            }
        }
    }
}

#[test]
fn readers_behind_a_writer_that_gives_up_join_a_slot_holder() {
    for kind in KINDS {
        check_fresh(2, biased(), move || {
            let shared = fresh(kind);
            shared.lock.read(None).unwrap();
            let threads = [TimedWrite, Read].map(|step| start(&shared, step));
            assert_eq!(threads.map(Thread::join), [0, 0]);
        });
    }
}
