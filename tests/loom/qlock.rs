//! The queue lock.

use std::rc::Rc;

use parkline::raw::qlock::QueueLock;
use parkline::sys::clock::Deadline;
use parkline::sys::model::{Thread, Timing, check, deadline, process, spawn};

use crate::support::Counter;

type Shared = Rc<(QueueLock, Counter)>;

fn adder(shared: &Shared, deadline: Option<Deadline>) -> Thread<u32> {
    let shared = shared.clone();
    spawn(move || add(&shared, deadline))
}

fn add(shared: &Shared, deadline: Option<Deadline>) -> u32 {
    shared.0.lock(deadline).map_or(0, |()| {
        shared.1.add();
        shared.0.unlock().unwrap();
        1
    })
}

/// One thread holds the lock and lets go while the others arrive.
fn contend(preemptions: usize, timing: Timing, deadlines: Vec<Option<Deadline>>) {
    check(preemptions, timing, move || {
        let shared = Shared::default();
        shared.0.lock(None).unwrap();
        let others: Vec<_> = deadlines.iter().map(|&time| adder(&shared, time)).collect();
        shared.0.unlock().unwrap();
        let added = add(&shared, None) + others.into_iter().map(Thread::join).sum::<u32>();
        assert_eq!(shared.1.get(), added);
        assert!(!shared.0.is_locked());
    });
}

#[test]
fn waiters_exclude_each_other_and_all_finish() {
    contend(3, Timing { newest_first: true, ..Timing::default() }, vec![None; 2]);
    contend(2, Timing { polls: 1, ..Timing::default() }, vec![None; 2]);
}

#[test]
fn a_queue_of_three_is_served_to_its_end() {
    contend(2, Timing::default(), vec![None; 3]);
}

#[test]
fn a_timeout_racing_a_hand_off_never_loses_the_lock() {
    contend(3, Timing::default(), vec![Some(deadline()), None]);
    contend(3, Timing::default(), vec![Some(deadline()); 2]);
}

#[test]
fn threads_of_a_forked_child_agree_on_a_fresh_queue() {
    check(2, Timing::default(), || {
        let shared = Shared::default();
        shared.0.lock(None).unwrap();
        // A waiter that has timed out leaves the lock marked as having a queue.
        assert_eq!(add(&shared, Some(deadline())), 0);
        process::pretend_fork();
        let children = [(); 2].map(|()| adder(&shared, None));
        shared.0.unlock().unwrap();
        assert_eq!(children.map(Thread::join), [1, 1]);
        assert_eq!(shared.1.get(), 2);
    });
}
