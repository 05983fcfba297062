//! The fork lock, and through it the fork generation.

use std::rc::Rc;

use parkline::raw::fork_lock::ForkLock;
use parkline::sys::model::process::pretend_fork;
use parkline::sys::model::{Thread, Timing, check, spawn};

use crate::support::Counter;

#[derive(Default)]
struct World {
    lock: ForkLock,
    resets: Counter,
    turns: Counter,
}

impl World {
    fn take_a_turn(&self) {
        self.lock.lock_resetting(|| self.resets.add());
        assert_eq!(self.resets.get(), 1);
        self.turns.add();
        self.lock.unlock();
    }
}

#[test]
fn a_child_that_inherits_it_held_resets_it_once_and_its_threads_exclude_each_other() {
    check(3, Timing::default(), || {
        let world = Rc::new(World::default());
        world.lock.lock();
        pretend_fork();
        let others = [world.clone(), world.clone()].map(|copy| spawn(move || copy.take_a_turn()));
        world.take_a_turn();
        others.into_iter().for_each(Thread::join);
        assert_eq!(world.turns.get(), 3);
    });
}
