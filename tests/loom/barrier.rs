//! The barrier. Every model starts one round before the counters wrap.

use std::rc::Rc;

use parkline::raw::barrier::Barrier;
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Thread, Timing, check, spawn};

use crate::support::Counter;

fn aged(count: u32) -> Rc<(Barrier, Counter)> {
    let shared = Rc::new((Barrier::new(count, Private), Counter::default()));
    shared.0.age();
    shared.0.retire().unwrap();
    shared
}

#[test]
fn each_round_orders_memory_and_has_one_serial_thread() {
    for polls in [0, 1] {
        check(3, Timing { polls, ..Timing::default() }, || {
            let shared = aged(2);
            let copy = shared.clone();
            let other = spawn(move || (copy.0.wait(), copy.1.add(), copy.0.wait()));
            shared.1.add();
            let (first, second) = (shared.0.wait(), shared.0.wait());
            assert_eq!(shared.1.get(), 2);
            assert_eq!(other.join(), (!first, (), !second));
        });
    }
}

#[test]
fn more_threads_than_the_count_form_rounds() {
    check(0, Timing::default(), || {
        let shared = aged(2);
        let others = [(); 3].map(|()| shared.clone()).map(|copy| spawn(move || copy.0.wait()));
        let serial = usize::from(shared.0.wait());
        assert_eq!(serial + others.map(Thread::join).iter().filter(|&&was| was).count(), 2);
    });
}

#[test]
fn nobody_touches_a_retired_barrier() {
    check(1, Timing::default(), || {
        let shared = aged(3);
        let others = [shared.clone(), shared.clone()].map(|copy| spawn(move || copy.0.wait()));
        shared.0.wait();
        shared.0.retire().unwrap();
        // Back to the round just ended: a waiter that still looked would sleep for ever.
        shared.0.age();
        assert!(others.map(Thread::join) != [true; 2]);
        shared.0.retire().unwrap();
    });
}
