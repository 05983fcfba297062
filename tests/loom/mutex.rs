//! The mutex: fresh (plain-store unlock), worn (fenced, with its counter about to wrap), and calming
//! (about to go back to plain stores).

use std::rc::Rc;

use parkline::raw::mutex::{Mutex, PATIENCE};
use parkline::sys::clock::SECOND;
use parkline::sys::model::{self, Thread, Timing, check, check_fresh, spawn};

use crate::support::Counter;

type Shared = (Mutex, Counter);
type Job = fn(&Shared) -> u32;

const PATIENT: Timing =
    Timing { polls: 0, tick: 0, thrashing: false, hasty_patrols: false, newest_first: false };
/// Every waiter is overdue, so every unlock grants.
const IMPATIENT: Timing = Timing { tick: 2 * PATIENCE, ..PATIENT };
const THRASHING: Timing = Timing { polls: 1, thrashing: true, ..PATIENT };
/// Grants and heirs are overruled while their threads are alive and well.
const SUSPICIOUS: Timing = Timing { tick: SECOND / 10, hasty_patrols: true, ..PATIENT };

fn add_if(locked: bool, (mutex, counter): &Shared) -> u32 {
    if locked {
        counter.add();
        mutex.unlock();
    }
    locked.into()
}

fn add(shared: &Shared) -> u32 {
    shared.0.lock();
    add_if(true, shared)
}

fn add_twice(shared: &Shared) -> u32 {
    add(shared) + add(shared)
}

fn add_in_time(shared: &Shared) -> u32 {
    add_if(shared.0.lock_until(model::deadline()), shared)
}

fn add_if_free(shared: &Shared) -> u32 {
    add_if(shared.0.try_lock(), shared)
}

fn start(shared: &Rc<Shared>, job: Job) -> Thread<u32> {
    let shared = shared.clone();
    spawn(move || job(&shared))
}

/// The main thread holds the mutex while the others start, releases it, and runs `last`.
fn race(mutex: Mutex, others: &[Job], last: Job) {
    let shared = Rc::new((mutex, Counter::default()));
    shared.0.lock();
    let threads: Vec<_> = others.iter().map(|&job| start(&shared, job)).collect();
    let own = add_if(true, &shared) + last(&shared);
    let total = own + threads.into_iter().map(|thread| thread.join()).sum::<u32>();
    assert_eq!(shared.1.get(), total);
    let excused = model::timing().hasty_patrols || model::unexcused_rescues() == 0;
    assert!(excused, "a wake-up was lost, and not by a plain store");

    // Nothing is left over: the mutex is free, and using it wakes nobody.
    let calls = model::wake_calls();
    assert_eq!(add_if_free(&shared), 1);
    assert_eq!(model::wake_calls(), calls);
}

fn race_worn(timing: Timing, others: &'static [Job], last: Job) {
    let check = if others.len() == 1 { check } else { check_fresh };
    check(2, timing, move || race(Mutex::worn(), others, last));
}

#[test]
fn two_threads_lose_no_wake_up_behind_the_fence() {
    for timing in [PATIENT, IMPATIENT, THRASHING] {
        race_worn(timing, &[add_twice], add);
    }
}

#[test]
fn three_threads_lose_no_wake_up_behind_the_fence() {
    for timing in [PATIENT, IMPATIENT, THRASHING, Timing { newest_first: true, ..PATIENT }] {
        race_worn(timing, &[add, add], add);
    }
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    for timing in [PATIENT, IMPATIENT, THRASHING] {
        race_worn(timing, &[add_in_time, add], add);
        race_worn(timing, &[add_in_time], add);
    }
}

#[test]
fn overruling_a_slow_waiter_keeps_exclusion() {
    race_worn(SUSPICIOUS, &[add, add], add);
    race_worn(SUSPICIOUS, &[add, add_if_free], add_if_free);
}

#[test]
fn an_overruled_heir_takes_no_wake_up_from_the_next() {
    let timing = Timing { thrashing: true, hasty_patrols: true, ..PATIENT };
    check_fresh(3, timing, || race(Mutex::worn(), &[add, add], add));
}

#[test]
fn the_first_sleepers_survive_the_plain_store() {
    for timing in [PATIENT, IMPATIENT, SUSPICIOUS] {
        check(2, timing, || race(Mutex::new(), &[add], add));
        check_fresh(2, timing, || race(Mutex::new(), &[add, add], add));
        check_fresh(2, timing, || race(Mutex::new(), &[add_in_time, add], add_if_free));
    }
}

#[test]
fn sleepers_survive_the_return_to_plain_stores() {
    for timing in [PATIENT, THRASHING] {
        check(3, timing, || race(Mutex::calming(), &[add], add));
        check_fresh(2, timing, || race(Mutex::calming(), &[add, add], add));
        check_fresh(2, timing, || race(Mutex::calming(), &[add_in_time, add], add));
    }
}

#[test]
fn sleepers_behind_a_napping_heir_survive_plain_stores() {
    race_worn(THRASHING, &[add, add], add_twice);
    race_worn(THRASHING, &[add, add_in_time], add_twice);
    race_worn(Timing { hasty_patrols: true, ..THRASHING }, &[add, add_in_time], add_twice);
}

#[test]
fn an_heir_that_times_out_behind_a_plain_store_calls_the_next() {
    for newest_first in [false, true] {
        let timing = Timing { newest_first, ..PATIENT };
        check_fresh(3, timing, || race(Mutex::worn(), &[add, add_in_time], add_twice));
    }
}

#[test]
fn threads_of_a_forked_child_share_one_reset() {
    check_fresh(2, PATIENT, || {
        let mutex = Mutex::worn();
        mutex.lock();
        mutex.unlock_to_wait();
        model::process::pretend_fork();
        race(mutex, &[add, add], |_| 0);
    });
}
