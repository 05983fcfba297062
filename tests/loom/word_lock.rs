//! The word lock.

use std::rc::Rc;

use parkline::raw::word_lock::WordLock;
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Timing, check, spawn};

use crate::support::Counter;

#[test]
fn three_threads_exclude_each_other_and_all_finish() {
    for polls in [0, 1] {
        check(3, Timing { polls, ..Timing::default() }, || {
            let shared = Rc::new((WordLock::new(), Counter::default()));
            let add = |(lock, counter): &(WordLock, Counter)| {
                lock.lock(Private);
                counter.add();
                lock.unlock(Private);
            };
            let others = [shared.clone(), shared.clone()].map(|copy| spawn(move || add(&copy)));
            add(&shared);
            others.into_iter().for_each(|thread| thread.join());
            assert_eq!(shared.1.get(), 3);
        });
    }
}
