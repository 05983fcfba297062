//! The reader-writer lock.

use std::rc::Rc;

use parkline::arch::AtomicU64;
use parkline::arch::Ordering::Relaxed;
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Thread, Timing, check, check_fresh, deadline, process, spawn};

use self::Step::*;
use crate::support::{Counter, OVERDUE, PATIENT, await_sleepers, policies};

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
    shared.lock.unlock().unwrap();
    shared
}

fn hold(shared: &Shared, writes: bool) {
    if writes { shared.lock.write(None) } else { shared.lock.read(None) }.unwrap();
}

fn finish(shared: &Shared, writes: u32, threads: Vec<Thread<u32>>) {
    let writes = writes + threads.into_iter().map(Thread::join).sum::<u32>();
    assert_eq!(shared.data.get(), writes);
    assert!(!shared.lock.is_locked());
    // With no timer, these would wait for ever behind a reservation that had been left behind.
    run(shared, Read);
    run(shared, Write);
}

/// The first step runs on the main thread and the others beside it, on each kind of lock.
fn race(preemptions: usize, timing: Timing, steps: &'static [Step]) {
    let check = if steps.len() == 2 { check } else { check_fresh };
    for kind in KINDS {
        check(preemptions, timing, move || {
            let shared = fresh(kind);
            let threads = steps[1..].iter().map(|&step| start(&shared, step)).collect();
            finish(&shared, run(&shared, steps[0]), threads);
        });
    }
}

/// The steps arrive while the main thread holds the lock, which it then takes twice more.
fn queue_up(preemptions: usize, timing: Timing, writes: bool, steps: &'static [Step]) {
    for kind in KINDS {
        check_fresh(preemptions, timing, move || {
            let shared = fresh(kind);
            hold(&shared, writes);
            let threads = steps.iter().map(|&step| start(&shared, step)).collect();
            shared.data.get();
            shared.lock.unlock().unwrap();
            let again = || run(&shared, if writes { Write } else { Read });
            finish(&shared, again() + again(), threads);
        });
    }
}

const BIASED: Timing = Timing { biases: true, ..OVERDUE };

#[test]
fn counted_readers_and_writers_exclude_each_other_and_all_finish() {
    race(3, PATIENT, &[Write, Write]);
    race(3, OVERDUE, &[Write, TimedRead]);
    race(2, OVERDUE, &[Write, Read, Write]);
    race(2, Timing { polls: 1, ..OVERDUE }, &[Read, Write, Read]);
}

#[test]
fn sleepers_are_all_served_in_whatever_order_the_kernel_picks() {
    for newest_first in [false, true] {
        queue_up(2, Timing { newest_first, ..OVERDUE }, true, &[Read, Write]);
        queue_up(1, Timing { newest_first, ..OVERDUE }, true, &[Read, Write, Read]);
    }
}

#[test]
fn a_thread_that_keeps_retaking_it_strands_no_waiter() {
    for timing in policies() {
        queue_up(3, timing, true, &[Read]);
        queue_up(3, timing, true, &[Write]);
        queue_up(3, timing, false, &[Write]);
    }
}

#[test]
fn a_claimant_that_times_out_leaves_no_reservation() {
    queue_up(3, OVERDUE, true, &[TimedRead]);
    queue_up(3, OVERDUE, true, &[TimedWrite]);
    queue_up(3, OVERDUE, false, &[TimedWrite]);
}

#[test]
fn a_side_that_is_overtaken_has_the_next_turn() {
    for kind in KINDS {
        for (writes, step) in [(true, Read), (true, Write), (false, Write)] {
            check_fresh(2, OVERDUE, move || {
                let (shared, has_run) = (fresh(kind), Rc::new(std::cell::Cell::new(false)));
                hold(&shared, writes);
                let (copy, flag) = (shared.clone(), has_run.clone());
                let waiter = spawn(move || {
                    hold(&copy, matches!(step, Write));
                    flag.set(true);
                    copy.lock.unlock().unwrap();
                });
                for _ in 0..2 {
                    await_sleepers();
                    shared.lock.unlock().unwrap();
                    hold(&shared, writes);
                }
                assert!(has_run.get());
                shared.lock.unlock().unwrap();
                waiter.join();
            });
        }
    }
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    queue_up(2, OVERDUE, true, &[TimedRead, Write]);
    queue_up(2, OVERDUE, true, &[TimedWrite, Read]);
    queue_up(2, OVERDUE, false, &[TimedWrite, Write]);
}

#[test]
fn readers_behind_a_writer_that_gives_up_join_the_holder() {
    for kind in KINDS {
        check_fresh(3, OVERDUE, move || {
            let shared = fresh(kind);
            shared.lock.read(None).unwrap();
            let threads = [TimedWrite, Read].map(|step| start(&shared, step));
            assert_eq!(threads.map(Thread::join), [0, 0]);
        });
    }
}

#[test]
fn a_writer_never_overlaps_a_slot_reader() {
    race(3, BIASED, &[Read, Write]);
    race(3, Timing { polls: 1, ..BIASED }, &[Write, Read]);
    race(2, BIASED, &[Read, TryWrite, Read]);
}

#[test]
fn writers_behind_a_slot_holder_all_finish() {
    queue_up(2, BIASED, false, &[Write, Write]);
}

#[test]
fn a_revoker_that_times_out_strands_nobody() {
    race(2, BIASED, &[Read, TimedWrite, Write]);
}

#[test]
fn a_hold_in_a_slot_outlasts_a_fork() {
    check(2, BIASED, || {
        let shared = fresh(Kind::PreferReaders);
        hold(&shared, false);
        process::pretend_fork();
        let writer = start(&shared, Write);
        shared.data.get();
        shared.lock.unlock().unwrap();
        finish(&shared, 0, vec![writer]);
    });
}

#[test]
fn a_nested_read_passes_a_waiting_writer() {
    race(3, OVERDUE, &[NestedRead, Write]);
    race(3, BIASED, &[NestedRead, Write]);
}

#[test]
fn a_downgrade_lets_no_writer_in_and_strands_nobody() {
    race(2, OVERDUE, &[Downgrade, Read, Write]);
}

#[test]
fn another_thread_may_release_a_slot_hold() {
    check_fresh(2, BIASED, || {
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
/// that has been overtaken, and never runs again.
fn deserted(kind: Kind, writes: bool, waiter: Step) -> Rc<Shared> {
    // SAFETY: the lock begins with its word.
    let word = |shared: &Shared| unsafe { &*std::ptr::from_ref(&shared.lock).cast::<AtomicU64>() };
    let [original, shared] = [kind; 2].map(fresh);
    hold(&original, writes);
    let thread = start(&original, waiter);
    await_sleepers();
    original.lock.unlock().unwrap();
    hold(&original, writes);
    await_sleepers();
    hold(&shared, writes);
    word(&shared).swap(word(&original).load(Relaxed), Relaxed);
    original.lock.unlock().unwrap();
    thread.join();
    shared
}

#[test]
fn nobody_waits_for_a_waiter_that_is_gone() {
    for kind in KINDS {
        for (writes, gone) in [(true, Read), (true, Write), (false, Write)] {
            for (preemptions, steps) in [(1, &[Read, Write][..]), (2, &[Read]), (2, &[Write])] {
                check_fresh(
                    preemptions,
                    Timing { reservations_lapse: true, ..OVERDUE },
                    move || {
                        let shared = deserted(kind, writes, gone);
                        let threads = steps.iter().map(|&step| start(&shared, step)).collect();
                        shared.lock.unlock().unwrap();
                        finish(&shared, 0, threads);
                    },
                );
            }
        }
    }
}

#[test]
fn readers_behind_a_writer_that_gives_up_join_a_slot_holder() {
    for kind in KINDS {
        check_fresh(2, BIASED, move || {
            let shared = fresh(kind);
            shared.lock.read(None).unwrap();
            let threads = [TimedWrite, Read].map(|step| start(&shared, step));
            assert_eq!(threads.map(Thread::join), [0, 0]);
        });
    }
}
