//! RCU's deferred callbacks. Their order, and the grace periods, are noted in plain data.

use std::cell::RefCell;
use std::rc::Rc;

use parkline::arch::AtomicU32;
use parkline::arch::Ordering::SeqCst;
use parkline::classic::raw::rcu_callbacks::{Callbacks, Head};
use parkline::sys::Errno;
use parkline::sys::model::{Thread, Timing, check, check_fresh, process};

use super::beside;
use crate::support::Counter;

#[derive(Default)]
struct World {
    callbacks: Callbacks,
    workers: RefCell<Vec<Thread<()>>>,
    /// How many grace periods have begun. It is atomic, so that threads can switch there.
    periods: AtomicU32,
    /// Callbacks must not race each other.
    turns: Counter,
    ran: RefCell<Vec<u32>>,
}

#[repr(C)]
struct Object {
    head: Head,
    action: Box<dyn FnOnce()>,
}

unsafe extern "C" fn call(head: *mut Head) {
    // SAFETY: the head is the start of a box from `push`, and its callback runs once.
    (unsafe { Box::from_raw(head.cast::<Object>()) }.action)();
}

impl World {
    fn grace(&self) -> Result<(), Errno> {
        self.periods.fetch_add(1, SeqCst);
        Ok(())
    }

    fn push(&self, action: impl FnOnce() + 'static, start_worker: impl FnOnce() -> bool) {
        let object = Box::new(Object { head: Head::new(call), action: Box::new(action) });
        // SAFETY: the box is given up.
        unsafe { self.callbacks.push(Box::into_raw(object).cast(), start_worker) };
    }

    /// Defers noting `number`, which must come after a grace period that begins later.
    fn defer(self: &Rc<Self>, number: u32, start_worker: impl FnOnce() -> bool) {
        let (world, before) = (self.clone(), self.periods.fetch_add(0, SeqCst));
        let note = move || {
            assert!(world.periods.load(SeqCst) > before, "it ran without a grace period");
            world.turns.add();
            world.ran.borrow_mut().push(number);
        };
        self.push(note, start_worker);
    }

    fn start_worker(self: &Rc<Self>) -> bool {
        let worker = beside(self, |world| world.callbacks.work(|| (), || world.grace()));
        self.workers.borrow_mut().push(worker);
        true
    }

    fn barrier(&self) {
        self.callbacks.run_pending(|| self.grace()).unwrap();
    }

    fn join_workers(&self) {
        self.workers.take().into_iter().for_each(Thread::join);
    }
}

#[test]
fn a_callback_that_races_the_workers_resignation_still_runs() {
    check(3, Timing::default(), || {
        let world = Rc::new(World::default());
        for number in [1, 2] {
            world.defer(number, || world.start_worker());
        }
        world.join_workers();
        assert_eq!(*world.ran.borrow(), [1, 2]);
    });
}

#[test]
fn a_barrier_waits_for_a_batch_that_the_worker_has_taken() {
    check(3, Timing::default(), || {
        let world = Rc::new(World::default());
        world.defer(1, || world.start_worker());
        world.barrier();
        assert_eq!(world.turns.get(), 1);
        world.join_workers();
    });
}

#[test]
fn callbacks_pushed_during_a_grace_period_wait_for_the_next_and_keep_their_order() {
    check(3, Timing::default(), || {
        let world = Rc::new(World::default());
        world.defer(1, || true);
        let runner = beside(&world, World::barrier);
        world.defer(2, || unreachable!());
        world.defer(3, || unreachable!());
        world.barrier();
        runner.join();
        assert_eq!(*world.ran.borrow(), [1, 2, 3]);
    });
}

#[test]
fn a_failed_grace_period_or_thread_start_loses_nothing() {
    check(3, Timing::default(), || {
        let world = Rc::new(World::default());
        world.defer(1, || false);
        assert_eq!(world.callbacks.run_pending(|| Err(libc::EPERM)), Err(libc::EPERM));
        world.defer(2, || world.start_worker());
        world.join_workers();
        assert_eq!(*world.ran.borrow(), [1, 2]);
    });
}

#[test]
fn a_child_forked_by_a_callback_runs_one_batch_at_a_time() {
    check_fresh(2, Timing::default(), || {
        let world = Rc::new(World::default());
        let child = world.clone();
        let fork_and_defer = move || {
            process::pretend_fork();
            child.defer(1, || child.start_worker());
        };
        world.push(fork_and_defer, || true);
        world.barrier();
        world.barrier();
        assert_eq!(world.turns.get(), 1);
        world.join_workers();
        assert_eq!(*world.ran.borrow(), [1]);
    });
}
