//! The process-shared, robust and priority-inheritance mutexes.

use std::rc::Rc;

use libc::{EBUSY, ENOTRECOVERABLE, EOWNERDEAD, ETIMEDOUT};
use parkline::raw::kernel_mutex::{KernelMutex, Wait};
use parkline::raw::mutex::PATIENCE;
use parkline::raw::posix_mutex::{ERRORCHECK, INHERIT, ROBUST, SHARED};
use parkline::sys::Errno;
use parkline::sys::clock::SECOND;
use parkline::sys::model::{self, Thread, Timing, check, spawn};

use crate::support::Counter;

const FOREVER: Wait = Ok(None);

struct Guarded {
    mutex: KernelMutex,
    counter: Counter,
}

impl Guarded {
    fn held(kind: u32) -> Rc<Self> {
        let mutex = KernelMutex::new(kind, 0).unwrap();
        mutex.lock(FOREVER).unwrap();
        Rc::new(Self { mutex, counter: Counter::default() })
    }

    fn add(&self, wait: Wait) -> Result<(), Errno> {
        let result = self.mutex.lock(wait);
        if result == Err(EOWNERDEAD) {
            self.mutex.make_consistent().unwrap();
        }
        if matches!(result, Ok(()) | Err(EOWNERDEAD)) {
            self.counter.add();
            self.mutex.unlock().unwrap();
        }
        result
    }

    fn adder(self: &Rc<Self>, wait: Wait) -> Thread<Result<(), Errno>> {
        let guarded = self.clone();
        spawn(move || guarded.add(wait))
    }
}

/// Waiters stay patient, become heirs, and see each reservation lapse at once.
fn timings() -> [Timing; 3] {
    [0, PATIENCE, SECOND].map(|tick| Timing { tick, ..Timing::default() })
}

fn check_both_protocols(preemptions: usize, body: fn(u32)) {
    timings().into_iter().for_each(|timing| check(preemptions, timing, move || body(SHARED)));
    check(preemptions, Timing::default(), move || body(SHARED | INHERIT));
}

#[test]
fn every_waiter_gets_in_alone_without_a_patrol() {
    check_both_protocols(1, |kind| {
        let guarded = Guarded::held(kind);
        let others = [guarded.adder(FOREVER), guarded.adder(FOREVER)];
        guarded.mutex.unlock().unwrap();
        assert_eq!(others.map(Thread::join), [Ok(()); 2]);
        assert_eq!((guarded.counter.get(), model::rescues()), (2, 0));
    });
}

#[test]
fn a_waiter_that_times_out_leaves_no_trace() {
    check_both_protocols(1, |kind| {
        let guarded = Guarded::held(kind);
        let (hasty, patient) = (guarded.adder(Ok(Some(model::deadline()))), guarded.adder(FOREVER));
        guarded.mutex.unlock().unwrap();
        assert!(matches!(hasty.join(), Ok(()) | Err(ETIMEDOUT)));
        patient.join().unwrap();
        assert_eq!((guarded.add(Err(EBUSY)), model::rescues()), (Ok(()), 0));
    });
}

#[test]
fn an_overtaken_waiter_gets_in_or_leaves_no_reservation() {
    check_both_protocols(2, |kind| {
        let guarded = Guarded::held(kind);
        let waiter = guarded.adder(Ok(Some(model::deadline())));
        guarded.mutex.unlock().unwrap();
        guarded.add(FOREVER).unwrap();
        let entered = u32::from(waiter.join().is_ok());
        assert_eq!((guarded.add(Err(EBUSY)), model::rescues()), (Ok(()), 0));
        assert_eq!(guarded.counter.get(), 2 + entered);
    });
}

#[test]
fn exactly_one_waiter_hears_of_a_death() {
    for timing in timings() {
        check(1, timing, || {
            let guarded = Guarded::held(SHARED | ROBUST);
            let others = [guarded.adder(FOREVER), guarded.adder(FOREVER)];
            guarded.mutex.die();
            let mut results = others.map(Thread::join);
            results.sort();
            assert_eq!((results, model::rescues()), ([Ok(()), Err(EOWNERDEAD)], 0));
        });
    }
}

#[test]
fn every_waiter_hears_that_it_is_not_recoverable() {
    check(1, Timing::default(), || {
        let guarded = Guarded::held(SHARED | ROBUST);
        guarded.mutex.die();
        let heir = guarded.clone();
        spawn(move || {
            assert_eq!(heir.mutex.lock(FOREVER), Err(EOWNERDEAD));
            let others = [heir.adder(FOREVER), heir.adder(FOREVER)];
            heir.mutex.unlock().unwrap();
            assert_eq!(others.map(Thread::join), [Err(ENOTRECOVERABLE); 2]);
        })
        .join();
        assert_eq!(model::rescues(), 0);
    });
}

#[test]
fn a_patrol_that_ends_early_does_no_harm() {
    check(1, Timing { hasty_patrols: true, tick: PATIENCE, ..Timing::default() }, || {
        let guarded = Guarded::held(SHARED);
        let others = [guarded.adder(FOREVER), guarded.adder(FOREVER)];
        guarded.mutex.unlock().unwrap();
        assert_eq!(others.map(Thread::join), [Ok(()); 2]);
        assert!(model::rescues() <= 1);
    });
}

#[test]
fn a_forked_child_unlocks_while_its_new_thread_waits() {
    for kind in [INHERIT, ROBUST | ERRORCHECK] {
        check(2, Timing::default(), move || {
            let guarded = Guarded::held(kind);
            model::process::pretend_fork();
            let other = guarded.adder(FOREVER);
            guarded.counter.add();
            guarded.mutex.unlock().unwrap();
            assert_eq!((other.join(), model::rescues()), (Ok(()), 0));
        });
    }
}
