//! The process-shared condvar, with its word about to wrap.

use std::rc::Rc;

use loom::cell::Cell;
use parkline::raw::kernel_mutex::KernelMutex;
use parkline::raw::posix_mutex::SHARED;
use parkline::raw::shared_condvar::SharedCondvar;
use parkline::sys::cancel::Cancel;
use parkline::sys::model::{self, Thread, Timing, check, spawn};

struct Door {
    mutex: KernelMutex,
    opened: SharedCondvar,
    open: Cell<bool>,
}

impl Door {
    fn new() -> Rc<Self> {
        let mutex = KernelMutex::new(SHARED, 0).unwrap();
        Rc::new(Self { mutex, opened: SharedCondvar::worn(), open: Cell::new(false) })
    }

    fn visitor(self: &Rc<Self>, timed: bool) -> Thread<()> {
        let door = self.clone();
        spawn(move || {
            door.mutex.lock(Ok(None)).unwrap();
            let deadline = timed.then(model::deadline);
            while !door.open.get() && door.opened.wait(&door.mutex, deadline, Cancel::Never).is_ok()
            {
            }
            door.mutex.unlock().unwrap();
        })
    }

    fn open(&self) {
        self.mutex.lock(Ok(None)).unwrap();
        self.open.set(true);
        self.mutex.unlock().unwrap();
        self.opened.broadcast();
    }
}

#[test]
fn no_waiter_misses_the_signal_though_another_times_out() {
    for timed in [false, true] {
        check(1, Timing::default(), move || {
            let door = Door::new();
            let visitors = [door.visitor(timed), door.visitor(false)];
            door.open();
            visitors.into_iter().for_each(Thread::join);
            assert_eq!(model::rescues(), 0);
        });
    }
}

#[test]
fn a_racing_signal_does_not_hide_a_waiter() {
    check(2, Timing::default(), || {
        let door = Door::new();
        let (visitor, copy) = (door.visitor(false), door.clone());
        let stray = spawn(move || copy.opened.broadcast());
        door.open();
        [visitor, stray].into_iter().for_each(Thread::join);
        assert_eq!(model::rescues(), 0);
    });
}
