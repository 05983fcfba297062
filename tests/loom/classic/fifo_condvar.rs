//! The Rust API's condvar.

use std::rc::Rc;

use loom::cell::Cell;
use parkline::classic::raw::fifo_condvar::FifoCondvar;
use parkline::raw::mutex::Mutex;
use parkline::sys::model::{Thread, Timing, check, check_fresh, deadline, spawn};

/// The flag says that no more notifications will come.
type Shared = (Mutex, FifoCondvar, Cell<bool>);

/// Returns whether it was notified.
fn start_waiter(shared: &Rc<Shared>, is_timed: bool) -> Thread<bool> {
    let shared = shared.clone();
    spawn(move || {
        let (mutex, condvar, is_closed) = &*shared;
        mutex.lock();
        let is_notified = !is_closed.get() && condvar.wait(mutex, is_timed.then(deadline));
        mutex.unlock();
        is_notified
    })
}

fn notify_one_and_then_all(waiters: &[bool]) {
    let shared = Rc::new((Mutex::new(), FifoCondvar::new(), Cell::new(false)));
    let (mutex, condvar, is_closed) = &*shared;
    let threads: Vec<_> = waiters.iter().map(|&is_timed| start_waiter(&shared, is_timed)).collect();
    let first = condvar.notify(1);
    mutex.lock();
    is_closed.set(true);
    mutex.unlock();
    let notified = first + condvar.notify(usize::MAX);
    assert_eq!(threads.into_iter().map(Thread::join).filter(|&it| it).count(), notified);
}

#[test]
fn exactly_the_notified_waiters_return() {
    check(3, Timing::default(), || notify_one_and_then_all(&[false]));
    check_fresh(2, Timing::default(), || notify_one_and_then_all(&[false, true]));
}
