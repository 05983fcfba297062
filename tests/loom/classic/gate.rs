//! The gate behind the semaphores and events, and the wait queue under it.

use std::rc::Rc;

use parkline::classic::raw::gate::{Gate, Kind};
use parkline::raw::semaphore::MAX_VALUE;
use parkline::raw::wait_queue::WaitQueue;
use parkline::sys::cancel::Cancel::Never;
use parkline::sys::model::{Timing, check, deadline, process, yield_now};

use super::beside;
use crate::support::Counter;

fn wait(gate: &Gate) {
    gate.pass(None, Never).unwrap();
}

fn timed_wait(gate: &Gate) -> bool {
    gate.pass(Some(deadline()), Never).is_ok()
}

/// A closed gate that has been used, so that a model need not explore first use again.
fn used(kind: Kind) -> Rc<Gate> {
    let gate = Gate::new(kind, 0);
    assert!(!gate.try_pass());
    Rc::new(gate)
}

fn await_waiters(gate: &Gate, count: usize) {
    while gate.waiting() < count {
        yield_now();
    }
}

#[test]
fn a_binary_semaphore_excludes_from_its_first_use() {
    for polls in [0, 1] {
        check(3, Timing { polls, ..Timing::default() }, || {
            let shared = Rc::new((Gate::new(Kind::Binary, 1), Counter::default()));
            let add = |(gate, counter): &(Gate, Counter)| {
                wait(gate);
                counter.add();
                gate.open().unwrap();
            };
            let other = beside(&shared, add);
            add(&shared);
            other.join();
            assert_eq!((shared.1.get(), shared.0.value()), (2, 1));
        });
    }
}

#[test]
fn a_unit_that_races_a_timeout_is_neither_lost_nor_doubled() {
    check(2, Timing::default(), || {
        let gate = used(Kind::Counting);
        let (hasty, patient) = (beside(&gate, timed_wait), beside(&gate, wait));
        gate.open().unwrap();
        if hasty.join() {
            gate.open().unwrap();
        }
        patient.join();
        assert_eq!(gate.balance(), 0);
    });
}

#[test]
fn a_newcomer_cannot_take_a_waiters_unit() {
    check(2, Timing::default(), || {
        let gate = used(Kind::Counting);
        let first = beside(&gate, wait);
        await_waiters(&gate, 1);
        let newcomer = beside(&gate, timed_wait);
        gate.open().unwrap();
        assert!(!newcomer.join());
        first.join();
    });
}

#[test]
fn racing_posts_stop_at_the_greatest_value() {
    check(3, Timing::default(), || {
        let gate = Rc::new(Gate::new(Kind::Counting, MAX_VALUE - 1));
        let other = beside(&gate, |gate| gate.open().is_ok());
        assert_ne!(gate.open().is_ok(), other.join());
        assert_eq!(gate.value(), MAX_VALUE);
    });
}

#[test]
fn a_reset_does_not_take_back_a_set_and_the_event_can_then_retire() {
    check(2, Timing::default(), || {
        let gate = used(Kind::Latch);
        let patient = beside(&gate, wait);
        await_waiters(&gate, 1);
        let hasty = beside(&gate, timed_wait);
        gate.open().unwrap();
        gate.close();
        patient.join();
        hasty.join();
        assert_eq!(gate.retire(), Ok(()));
    });
}

#[test]
fn a_child_forgets_a_lock_that_a_vanished_thread_held() {
    check(3, Timing::default(), || {
        let shared = Rc::new((WaitQueue::new(), Counter::default()));
        let _held_at_the_fork = shared.0.lock();
        process::pretend_fork();
        let add = |(queue, counter): &(WaitQueue, Counter)| {
            let locked = queue.lock();
            counter.add();
            locked.unlock();
        };
        let other = beside(&shared, add);
        add(&shared);
        other.join();
        assert_eq!(shared.1.get(), 2);
    });
}
