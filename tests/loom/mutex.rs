//! The mutex, under each kind of advice that the policy can give.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use loom::sync::atomic::fence;
use parkline::raw::mutex::{Mutex, OVERDUE, PATIENCE};
use parkline::sys::model::{self, Thread, Timing, check, check_fresh, spawn};

use crate::support::Counter;

struct Shared {
    mutex: Mutex,
    counter: Counter,
    /// How often a waiter parked between an unlock's look at the queue and its store.
    misses: Cell<u32>,
}

type Job = fn(&Shared) -> u32;

const PATIENT: Timing =
    Timing { polls: 0, tick: 0, thrashing: false, hasty_rechecks: false, newest_first: false };
/// Woken waiters demand the lock.
const DEMANDING: Timing = Timing { tick: PATIENCE / 4, polls: 1, ..PATIENT };
/// Every waiter is overdue, and every reservation has lapsed.
const OVERDUE_ALWAYS: Timing = Timing { tick: OVERDUE, ..PATIENT };
const PASSIVE: Timing = Timing { thrashing: true, ..PATIENT };
/// A waiter that is woken in vain naps.
const SITTING_OUT: Timing = Timing { polls: 1, ..PATIENT };
const ALL_ADVICE: [Timing; 4] = [PATIENT, DEMANDING, OVERDUE_ALWAYS, PASSIVE];

fn add_if(locked: bool, shared: &Shared) -> u32 {
    if locked {
        shared.counter.add();
        let was_owed = shared.mutex.owes_wake_up();
        shared.mutex.unlock();
        // Pairs with the fence of a waiter that parks: it sees the lock free, or is counted here.
        fence(SeqCst);
        let missed = !was_owed && shared.mutex.owes_wake_up();
        shared.misses.set(shared.misses.get() + u32::from(missed));
    }
    locked.into()
}

fn add(shared: &Shared) -> u32 {
    shared.mutex.lock();
    add_if(true, shared)
}

fn add_twice(shared: &Shared) -> u32 {
    add(shared) + add(shared)
}

fn add_in_time(shared: &Shared) -> u32 {
    add_if(shared.mutex.lock_until(model::deadline()), shared)
}

fn add_if_free(shared: &Shared) -> u32 {
    add_if(shared.mutex.try_lock(), shared)
}

fn start(shared: &Rc<Shared>, job: Job) -> Thread<u32> {
    let shared = shared.clone();
    spawn(move || job(&shared))
}

/// The main thread holds the mutex while the others start, releases it, and runs `last`.
fn run(others: &[Job], last: Job) {
    let (mutex, counter, misses) = (Mutex::worn(), Counter::default(), Cell::new(0));
    let shared = Rc::new(Shared { mutex, counter, misses });
    shared.mutex.lock();
    let threads: Vec<_> = others.iter().map(|&job| start(&shared, job)).collect();
    let own = add_if(true, &shared) + last(&shared);
    let total = own + threads.into_iter().map(|thread| thread.join()).sum::<u32>();
    assert_eq!(shared.counter.get(), total);
    let excused = model::timing().hasty_rechecks || model::rescues() <= shared.misses.get();
    assert!(excused, "a wake-up was lost, and not by a plain store");

    // Nothing is left over: the mutex is free, and using it wakes nobody.
    let calls = model::wake_calls();
    assert_eq!(add_if_free(&shared), 1);
    assert_eq!(model::wake_calls(), calls);
}

fn race(timing: Timing, others: &'static [Job], last: Job) {
    let check = if others.len() == 1 { check } else { check_fresh };
    check(2, timing, move || run(others, last));
}

#[test]
fn two_threads_lose_no_wake_up() {
    for timing in ALL_ADVICE {
        race(timing, &[add_twice], add);
    }
}

#[test]
fn three_threads_lose_no_wake_up() {
    for timing in ALL_ADVICE {
        race(timing, &[add, add], add);
    }
}

#[test]
fn a_later_sleeper_of_higher_priority_strands_nobody() {
    for timing in [PATIENT, PASSIVE] {
        race(Timing { newest_first: true, ..timing }, &[add, add], add);
    }
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    for timing in ALL_ADVICE {
        race(timing, &[add_in_time, add], add);
        race(timing, &[add_in_time], add);
    }
}

#[test]
fn a_try_lock_that_takes_a_reservation_strands_nobody() {
    for timing in [DEMANDING, OVERDUE_ALWAYS] {
        race(timing, &[add, add_if_free], add_if_free);
        race(timing, &[add, add], add_if_free);
    }
}

#[test]
fn a_backstop_that_fires_early_keeps_exclusion() {
    for timing in [PATIENT, PASSIVE] {
        race(Timing { hasty_rechecks: true, ..timing }, &[add, add], add);
    }
}

#[test]
fn sleepers_behind_a_napping_waiter_get_their_turn() {
    race(PASSIVE, &[add, add], add_twice);
    race(PASSIVE, &[add, add_in_time], add_twice);
    race(SITTING_OUT, &[add, add], add_twice);
}

#[test]
fn waiters_that_never_return_strand_nobody() {
    for timing in ALL_ADVICE {
        check_fresh(2, timing, || {
            let shared = Rc::new(Shared {
                mutex: Mutex::deserted(),
                counter: Counter::default(),
                misses: Cell::new(0),
            });
            shared.mutex.lock();
            let other = start(&shared, add);
            let total = add_if(true, &shared) + add(&shared) + other.join();
            assert_eq!(shared.counter.get(), total);
            assert!(model::rescues() <= shared.misses.get());
        });
    }
}
