//! The semaphore.

use std::rc::Rc;

use parkline::raw::semaphore::{MAX_VALUE, Semaphore, SharedWake};
use parkline::sys::cancel::Cancel;
use parkline::sys::futex::Scope;
use parkline::sys::model::{self, Thread, Timing, check_fresh, spawn};

use crate::support::Counter;

fn check_all(value: u32, body: fn(Rc<Semaphore>, SharedWake)) {
    let shared = [SharedWake::First, SharedWake::All].map(|wake| (Scope::Shared, wake, 0));
    let private = [0, 1].map(|polls| (Scope::Private, SharedWake::First, polls));
    for (scope, wake, polls) in [shared, private].concat() {
        check_fresh(3, Timing { polls, ..Timing::default() }, move || {
            body(Rc::new(Semaphore::new(value, scope)), wake);
        });
    }
}

fn waiter(semaphore: &Rc<Semaphore>, timed: bool) -> Thread<bool> {
    let semaphore = semaphore.clone();
    spawn(move || semaphore.wait(timed.then(model::deadline), Cancel::Never).is_ok())
}

#[test]
fn two_posts_release_two_waiters() {
    check_all(0, |semaphore, wake| {
        let waiters = [waiter(&semaphore, false), waiter(&semaphore, false)];
        semaphore.post(wake).unwrap();
        semaphore.post(wake).unwrap();
        assert_eq!(waiters.map(Thread::join), [true, true]);
        assert_eq!((semaphore.value(), semaphore.waiters()), (0, 0));
    });
}

#[test]
fn a_waiter_that_times_out_takes_no_unit() {
    check_all(0, |semaphore, wake| {
        let (patient, hasty) = (waiter(&semaphore, false), waiter(&semaphore, true));
        semaphore.post(wake).unwrap();
        if hasty.join() {
            semaphore.post(wake).unwrap();
        }
        assert!(patient.join());
        assert_eq!((semaphore.value(), semaphore.waiters()), (0, 0));
    });
}

#[test]
fn one_unit_admits_one_thread_at_a_time() {
    check_all(1, |semaphore, wake| {
        let counter = Rc::new(Counter::default());
        let add = move |(semaphore, counter): (Rc<Semaphore>, Rc<Counter>)| {
            semaphore.wait(None, Cancel::Never).unwrap();
            counter.add();
            semaphore.post(wake).unwrap();
        };
        let copies = [(); 2].map(|()| (semaphore.clone(), counter.clone()));
        let others = copies.map(|copy| spawn(move || add(copy)));
        add((semaphore, counter.clone()));
        others.into_iter().for_each(Thread::join);
        assert_eq!(counter.get(), 3);
    });
}

#[test]
fn only_one_of_two_posts_fits_below_the_maximum() {
    check_all(MAX_VALUE - 1, |semaphore, wake| {
        let copy = semaphore.clone();
        let other = spawn(move || copy.post(wake));
        let mut results = [semaphore.post(wake), other.join()];
        results.sort();
        assert_eq!(results, [Ok(()), Err(libc::EOVERFLOW)]);
    });
}
