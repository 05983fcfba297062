//! The semaphore.

use std::rc::Rc;

use parkline::raw::semaphore::{MAX_VALUE, Semaphore};
use parkline::sys::cancel::Cancel;
use parkline::sys::futex::{Futex, Scope, Wake};
use parkline::sys::model::{self, Thread, Timing, check_fresh, spawn};

use crate::support::Counter;

fn check_all(value: u32, body: fn(Rc<Semaphore>)) {
    for (scope, polls) in [(Scope::Shared, 0), (Scope::Private, 0), (Scope::Private, 1)] {
        check_fresh(3, Timing { polls, ..Timing::default() }, move || {
            body(Rc::new(Semaphore::new(value, scope)));
            assert_eq!(model::rescues(), 0);
        });
    }
}

fn waiter(semaphore: &Rc<Semaphore>, timed: bool) -> Thread<bool> {
    let semaphore = semaphore.clone();
    spawn(move || semaphore.wait_rechecking(timed.then(model::deadline)).is_ok())
}

#[test]
fn a_waiter_that_dies_with_its_wake_up_strands_no_unit() {
    check_fresh(3, Timing::default(), || {
        let semaphore = Rc::new(Semaphore::new(0, Scope::Shared));
        // SAFETY: the semaphore starts with its word.
        let futex = Futex::low_half(unsafe { &*Rc::as_ptr(&semaphore).cast() }, Scope::Shared);
        let doomed = spawn(move || futex.wait(0, Some(model::deadline())));
        let survivor = waiter(&semaphore, false);
        semaphore.post().unwrap();
        assert!(survivor.join());
        assert!(model::rescues() <= u32::from(doomed.join() == Wake::Woken));
    });
}

#[test]
fn two_posts_release_two_waiters() {
    check_all(0, |semaphore| {
        let waiters = [waiter(&semaphore, false), waiter(&semaphore, false)];
        semaphore.post().unwrap();
        semaphore.post().unwrap();
        assert_eq!(waiters.map(Thread::join), [true, true]);
        assert_eq!((semaphore.value(), semaphore.waiters()), (0, 0));
    });
}

#[test]
fn a_waiter_that_times_out_takes_no_unit() {
    check_all(0, |semaphore| {
        let (patient, hasty) = (waiter(&semaphore, false), waiter(&semaphore, true));
        semaphore.post().unwrap();
        if hasty.join() {
            semaphore.post().unwrap();
        }
        assert!(patient.join());
        assert_eq!((semaphore.value(), semaphore.waiters()), (0, 0));
    });
}

#[test]
fn one_unit_admits_one_thread_at_a_time() {
    check_all(1, |semaphore| {
        let counter = Rc::new(Counter::default());
        let add = move |(semaphore, counter): (Rc<Semaphore>, Rc<Counter>)| {
            semaphore.wait(None, Cancel::Never).unwrap();
            counter.add();
            semaphore.post().unwrap();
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
    check_all(MAX_VALUE - 1, |semaphore| {
        let copy = semaphore.clone();
        let other = spawn(move || copy.post());
        let mut results = [semaphore.post(), other.join()];
        results.sort();
        assert_eq!(results, [Ok(()), Err(libc::EOVERFLOW)]);
    });
}
