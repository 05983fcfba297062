//! The process-shared, robust, priority-inheritance and priority-ceiling mutexes.

use std::rc::Rc;

use libc::{
    EBUSY, ENOTRECOVERABLE, ENOTSUP, EOWNERDEAD, EPERM, ETIMEDOUT, SCHED_FIFO, SCHED_OTHER,
};
use parkline::raw::kernel_mutex::{KernelMutex, Wait};
use parkline::raw::posix_mutex::{ERRORCHECK, INHERIT, PROTECT, RECURSIVE, ROBUST, SHARED};
use parkline::sys::clock::SECOND;
use parkline::sys::model::{self, Thread, Timing, check, scheduler, spawn};
use parkline::sys::{Errno, pid_namespace};

use crate::support::{Counter, OVERDUE, await_sleepers, policies};

const FOREVER: Wait = Ok(None);
const CEILING: i32 = 10;

struct Guarded {
    mutex: KernelMutex,
    counter: Counter,
}

impl Guarded {
    fn held(kind: u32) -> Rc<Self> {
        let mutex = KernelMutex::new(kind, CEILING).unwrap();
        mutex.lock(FOREVER).unwrap();
        Rc::new(Self { mutex, counter: Counter::default() })
    }

    fn add(&self, wait: Wait) -> Result<(), Errno> {
        let result = self.mutex.lock(wait);
        if result == Err(EOWNERDEAD) {
            self.mutex.make_consistent().unwrap();
        }
        if matches!(result, Ok(()) | Err(EOWNERDEAD)) {
            if let Ok(ceiling) = self.mutex.ceiling() {
                assert_eq!(scheduler::get(), (SCHED_FIFO, ceiling as i32));
            }
            self.counter.add();
            self.mutex.unlock().unwrap();
        }
        assert_eq!(scheduler::get(), (SCHED_OTHER, 0));
        result
    }

    fn adder(self: &Rc<Self>, wait: Wait) -> Thread<Result<(), Errno>> {
        let guarded = self.clone();
        spawn(move || guarded.add(wait))
    }
}

fn check_both_protocols(preemptions: usize, body: fn(u32)) {
    policies().for_each(|timing| check(preemptions, timing, move || body(SHARED)));
    check(preemptions, Timing::default(), move || body(SHARED | INHERIT));
}

#[test]
fn every_waiter_gets_in_alone_without_a_recheck() {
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
fn an_overtaken_waiter_gets_in_or_leaves_the_lock_free() {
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
fn a_reservation_strands_no_sleeper() {
    for wait in [FOREVER, Err(EBUSY)] {
        model::check_fresh(2, OVERDUE, move || {
            let guarded = Guarded::held(SHARED);
            let others = [guarded.adder(FOREVER), guarded.adder(FOREVER)];
            guarded.mutex.unlock().unwrap();
            let barged =
                [wait, FOREVER].into_iter().flat_map(|wait| guarded.add(wait)).count() as u32;
            assert_eq!(others.map(Thread::join), [Ok(()); 2]);
            assert_eq!((guarded.counter.get(), model::rescues()), (2 + barged, 0));
        });
    }
}

#[test]
fn of_two_pid_namespaces_that_come_at_once_one_gets_the_mutex() {
    check(2, Timing::default(), || {
        let mutex = Rc::new(KernelMutex::new(SHARED | ROBUST, 0).unwrap());
        let contenders = [1, 2].map(|namespace| {
            let mutex = mutex.clone();
            spawn(move || {
                pid_namespace::pretend(namespace);
                mutex.lock(Err(EBUSY)).and_then(|()| mutex.unlock())
            })
        });
        let mut results = contenders.map(Thread::join);
        results.sort();
        assert!(matches!(results, [Ok(()), Err(EBUSY | ENOTSUP)]), "{results:?}");
    });
}

#[test]
fn a_mutex_moves_to_another_pid_namespace_or_refuses_it() {
    check(1, Timing { tick: SECOND / 4, ..Timing::default() }, || {
        pid_namespace::pretend(1);
        let guarded = Guarded::held(SHARED | ROBUST);
        guarded.mutex.unlock().unwrap();
        let copy = guarded.clone();
        let stranger = spawn(move || {
            pid_namespace::pretend(2);
            copy.add(FOREVER)
        });
        let results = [guarded.add(FOREVER), stranger.join()];
        assert!(results.iter().all(|result| matches!(result, Ok(()) | Err(ENOTSUP))));
        let entered = results.iter().flatten().count() as u32;
        assert_eq!((guarded.counter.get(), guarded.mutex.destroy()), (entered, Ok(())));
    });
}

#[test]
fn exactly_one_waiter_hears_of_a_death() {
    for timing in policies() {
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
        let successor = guarded.clone();
        spawn(move || {
            assert_eq!(successor.mutex.lock(FOREVER), Err(EOWNERDEAD));
            let others = [successor.adder(FOREVER), successor.adder(FOREVER)];
            successor.mutex.unlock().unwrap();
            assert_eq!(others.map(Thread::join), [Err(ENOTRECOVERABLE); 2]);
        })
        .join();
        assert_eq!(model::rescues(), 0);
    });
}

#[test]
fn a_recheck_that_ends_early_does_no_harm() {
    check(1, Timing { hasty_rechecks: true, ..OVERDUE }, || {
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

#[test]
fn a_holder_runs_at_the_ceiling_though_it_changed_on_its_way_in() {
    for (new, wait) in [(CEILING + 1, FOREVER), (CEILING - 1, Ok(Some(model::deadline())))] {
        check(2, Timing::default(), move || {
            let guarded = Guarded::held(PROTECT);
            let other = guarded.adder(wait);
            guarded.mutex.unlock().unwrap();
            assert_eq!(guarded.mutex.set_ceiling(new), Ok(CEILING as u32));
            let result = other.join();
            assert!(result.is_ok() || (result == Err(ETIMEDOUT) && wait != FOREVER));
            assert_eq!((guarded.add(Err(EBUSY)), model::rescues()), (Ok(()), 0));
        });
    }
}

#[test]
fn a_waiter_that_may_not_run_at_a_new_ceiling_passes_the_lock_on() {
    check(1, Timing::default(), || {
        let guarded = Guarded::held(PROTECT);
        let others = [guarded.adder(FOREVER), guarded.adder(FOREVER)];
        guarded.mutex.unlock().unwrap();
        guarded.mutex.set_ceiling(scheduler::LIMIT + 1).unwrap();
        let results = others.map(Thread::join);
        assert!(results.iter().all(|result| matches!(result, Ok(()) | Err(EPERM))));
        assert_eq!((guarded.mutex.destroy(), model::rescues()), (Ok(()), 0));
    });
}

#[test]
fn a_recursive_holder_moves_to_the_ceiling_that_it_sets() {
    check(2, Timing::default(), || {
        let guarded = Guarded::held(PROTECT | RECURSIVE);
        let other = guarded.adder(FOREVER);
        guarded.mutex.set_ceiling(CEILING - 1).unwrap();
        assert_eq!(scheduler::get(), (SCHED_FIFO, CEILING - 1));
        guarded.mutex.unlock().unwrap();
        assert_eq!(scheduler::get(), (SCHED_OTHER, 0));
        assert_eq!((other.join(), model::rescues()), (Ok(()), 0));
    });
}

#[test]
fn under_a_ceiling_a_higher_priority_overrules_a_reservation() {
    for (priority, entries) in [(0, 1), (CEILING, 0)] {
        model::check_fresh(0, OVERDUE, move || {
            if priority > 0 {
                scheduler::set(SCHED_FIFO, priority).unwrap();
            }
            let guarded = Guarded::held(PROTECT);
            let waiter = guarded.adder(FOREVER);
            for _ in 0..2 {
                await_sleepers();
                guarded.mutex.unlock().unwrap();
                guarded.mutex.lock(FOREVER).unwrap();
            }
            assert_eq!(guarded.counter.get(), entries);
            guarded.mutex.unlock().unwrap();
            waiter.join().unwrap();
        });
    }
}
