//! The atomic integer's orderings.

use std::rc::Rc;

use parkline::arch::Ordering::{self, Relaxed, SeqCst};
use parkline::classic::AtomicInt;
use parkline::sys::model::{Timing, check};

use super::{beside, finds};

/// Each thread writes its own integer and reads the other's.
fn store_buffering(order: Ordering) {
    check(3, Timing::default(), move || {
        let pair = Rc::new([AtomicInt::new(0), AtomicInt::new(0)]);
        let run = move |pair: &[AtomicInt; 2], me: usize| {
            pair[me].fetch_add(1, order);
            pair[1 - me].read()
        };
        let other = beside(&pair, move |pair| run(pair, 1));
        assert!(run(&pair, 0) + other.join() > 0, "both loads passed the stores");
    });
}

#[test]
fn a_fully_ordered_operation_keeps_later_loads_behind_it() {
    store_buffering(SeqCst);
}

#[test]
fn a_relaxed_operation_lets_later_loads_pass_it() {
    finds("both loads passed the stores", || store_buffering(Relaxed));
}
