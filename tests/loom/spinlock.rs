//! The spinlock. Its waiting protocol is modelled in `word_lock`.

use std::rc::Rc;

use parkline::raw::spinlock::SpinLock;
use parkline::sys::futex::Scope;
use parkline::sys::model::{Timing, check, spawn};

use crate::support::Counter;

#[test]
fn a_try_excludes_and_wakes_like_a_lock() {
    check(3, Timing { polls: 1, ..Timing::default() }, || {
        let shared = Rc::new((SpinLock::new(Scope::Shared), Counter::default()));
        let copy = shared.clone();
        let other = spawn(move || copy.0.try_lock().then(|| (copy.1.add(), copy.0.unlock())));
        shared.0.lock();
        shared.1.add();
        shared.0.unlock();
        let tried = other.join().is_some();
        assert_eq!(shared.1.get(), 1 + u32::from(tried));
    });
}
