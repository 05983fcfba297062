//! One-time initialization.

use std::rc::Rc;

use parkline::raw::once::{Once, Progress};
use parkline::sys::model::{Thread, Timing, check, process, spawn};

use crate::support::Counter;

/// Three threads call it, and the first `failures` runs are abandoned.
fn race(failures: u32, prepare: fn(&Once)) {
    check(2, Timing::default(), move || {
        let shared = Rc::new((Once::new(), Counter::default()));
        prepare(&shared.0);
        let call = move |(once, runs): &(Once, Counter)| {
            if !once.is_done() && once.begin() {
                runs.add();
                if runs.get() <= failures {
                    return once.abandon();
                }
                once.complete();
            }
            assert_eq!(runs.get(), failures + 1);
        };
        let others = [shared.clone(), shared.clone()].map(|copy| spawn(move || call(&copy)));
        call(&shared);
        others.into_iter().for_each(Thread::join);
        assert!(shared.0.is_done());
    });
}

#[test]
fn it_runs_once_and_every_caller_sees_the_result() {
    race(0, |_| {});
}

#[test]
fn an_abandoned_run_is_retried_by_one_waiter() {
    race(1, |_| {});
}

#[test]
fn a_forked_child_reruns_what_its_parent_had_begun() {
    race(0, |once| {
        assert!(once.begin());
        process::pretend_fork();
    });
}

#[test]
fn the_run_after_a_failed_one_is_told_so() {
    check(2, Timing::default(), || {
        let shared = Rc::new((Once::new(), Counter::default()));
        let call = |(once, runs): &(Once, Counter)| match once.begin_from() {
            Progress::Done => assert_eq!(runs.get(), 2),
            found => {
                let is_first = runs.get() == 0;
                assert_eq!(found, if is_first { Progress::New } else { Progress::Failed });
                runs.add();
                if is_first { once.fail() } else { once.complete() }
            }
        };
        let others = [shared.clone(), shared.clone()].map(|copy| spawn(move || call(&copy)));
        call(&shared);
        others.into_iter().for_each(Thread::join);
        assert_eq!(shared.0.progress(), Progress::Done);
    });
}
