//! The mutex, under each answer that the policy can give.

use std::rc::Rc;

use parkline::arch::AtomicU32;
use parkline::arch::Ordering::Relaxed;
use parkline::raw::mutex::Mutex;
use parkline::sys::model::{self, Thread, Timing, check, check_fresh, spawn};

use crate::support::{Counter, OVERDUE, await_sleepers, policies};

#[derive(Default)]
struct Shared {
    mutex: Mutex,
    counter: Counter,
}

type Job = fn(&Shared) -> u32;

fn add_if(locked: bool, shared: &Shared) -> u32 {
    if locked {
        shared.counter.add();
        shared.mutex.unlock();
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

fn word(shared: &Shared) -> &AtomicU32 {
    // SAFETY: the mutex is its word.
    unsafe { &*std::ptr::from_ref(&shared.mutex).cast() }
}

/// The main thread holds the mutex while the others start, releases it, and runs `last`.
fn race(timing: Timing, others: &'static [Job], last: Job) {
    let check = if others.len() == 1 { check } else { check_fresh };
    let preemptions = if others.len() == 1 { 3 } else { 2 };
    check(preemptions, timing, move || {
        let shared = Rc::new(Shared::default());
        shared.mutex.lock();
        let threads: Vec<_> = others.iter().map(|&job| start(&shared, job)).collect();
        let own = add_if(true, &shared) + last(&shared);
        let total = own + threads.into_iter().map(Thread::join).sum::<u32>();
        assert_eq!((shared.counter.get(), word(&shared).load(Relaxed)), (total, 0));
    });
}

#[test]
fn two_threads_lose_no_wake_up() {
    policies().for_each(|timing| race(timing, &[add], add_twice));
}

#[test]
fn three_threads_lose_no_wake_up() {
    policies().for_each(|timing| race(timing, &[add, add], add_twice));
}

#[test]
fn a_later_sleeper_of_higher_priority_strands_nobody() {
    policies()
        .for_each(|timing| race(Timing { newest_first: true, ..timing }, &[add, add], add_twice));
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    for timing in policies() {
        race(timing, &[add_in_time, add], add_twice);
        race(timing, &[add_in_time], add_twice);
    }
}

#[test]
fn a_try_lock_that_overrules_a_reservation_strands_nobody() {
    race(OVERDUE, &[add, add_if_free], add_twice);
}

/// The main thread holds it, and a waiter that it has overtaken has reserved it and sleeps.
fn reserved() -> Option<(Rc<Shared>, Thread<u32>)> {
    let shared = Rc::new(Shared::default());
    shared.mutex.lock();
    let waiter = start(&shared, add);
    await_sleepers();
    shared.mutex.unlock();
    shared.mutex.lock();
    await_sleepers();
    if shared.counter.get() == 0 {
        return Some((shared, waiter));
    }
    waiter.join();
    None
}

#[test]
fn an_overtaken_waiter_has_the_next_turn() {
    check_fresh(3, OVERDUE, || {
        let Some((shared, waiter)) = reserved() else { return };
        shared.mutex.unlock();
        shared.mutex.lock();
        assert_eq!(shared.counter.get(), 1);
        waiter.join();
    });
}

#[test]
fn a_reservation_whose_claimant_is_gone_lapses() {
    check_fresh(2, Timing { reservations_lapse: true, ..OVERDUE }, || {
        let Some((original, waiter)) = reserved() else { return };
        let shared = Rc::new(Shared::default());
        word(&shared).store(word(&original).load(Relaxed), Relaxed);
        original.mutex.unlock();
        waiter.join();
        let other = start(&shared, add);
        let total = add_if(true, &shared) + add(&shared) + other.join();
        assert_eq!(shared.counter.get(), total);
    });
}
