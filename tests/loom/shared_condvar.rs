//! The process-shared condvar, with its word about to wrap.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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

/// Jobs that are handed out by one signal each, without the mutex.
struct Jobs {
    mutex: KernelMutex,
    added: SharedCondvar,
    count: Cell<u32>,
}

impl Jobs {
    fn new() -> Rc<Self> {
        let mutex = KernelMutex::new(SHARED, 0).unwrap();
        Rc::new(Self { mutex, added: SharedCondvar::worn(), count: Cell::new(0) })
    }

    /// One that is `doomed` leaves after its first wait, without a job.
    fn worker(self: &Rc<Self>, doomed: bool) -> Thread<()> {
        let jobs = self.clone();
        spawn(move || {
            jobs.mutex.lock(Ok(None)).unwrap();
            while jobs.count.get() == 0 {
                jobs.added.wait(&jobs.mutex, None, Cancel::Never).unwrap();
                if doomed {
                    break;
                }
            }
            jobs.count.set(jobs.count.get() - u32::from(!doomed));
            jobs.mutex.unlock().unwrap();
        })
    }

    fn add(&self) {
        self.mutex.lock(Ok(None)).unwrap();
        self.count.set(self.count.get() + 1);
        self.mutex.unlock().unwrap();
        self.added.signal();
    }
}

#[test]
fn each_signal_finds_a_worker_without_a_recheck() {
    for newest_first in [false, true] {
        model::check_fresh(2, Timing { newest_first, ..Timing::default() }, || {
            let jobs = Jobs::new();
            let workers = [jobs.worker(false), jobs.worker(false)];
            jobs.add();
            jobs.add();
            workers.into_iter().for_each(Thread::join);
            assert_eq!(model::rescues(), 0);
        });
    }
}

#[test]
fn a_signal_that_dies_with_its_waiter_is_found_by_a_recheck() {
    static RESCUED: AtomicBool = AtomicBool::new(false);
    model::check_fresh(2, Timing::default(), || {
        let jobs = Jobs::new();
        let (doomed, survivor) = (jobs.worker(true), jobs.worker(false));
        jobs.add();
        survivor.join();
        RESCUED.fetch_or(model::rescues() > 0, Relaxed);
        jobs.add();
        doomed.join();
    });
    assert!(RESCUED.load(Relaxed), "no execution lost a signal");
}
