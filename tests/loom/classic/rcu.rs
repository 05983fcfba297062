//! RCU's grace period. A fence on each side stands for `membarrier`, as in the fallback.

use std::rc::Rc;

use parkline::arch::AtomicU32;
use parkline::arch::Ordering::{self, AcqRel, Acquire, SeqCst};
use parkline::classic::fence;
use parkline::classic::raw::rcu_reader::Reader;
use parkline::sys::model::{Timing, check};

use super::{beside, finds};
use crate::support::Counter;

/// Freeing a version is a write to it, which must not race a read.
struct World {
    reader: Reader,
    current: AtomicU32,
    versions: [Counter; 3],
}

impl World {
    fn new() -> Rc<Self> {
        let reader = Reader::starting_at(u32::MAX);
        Rc::new(Self { reader, current: AtomicU32::new(0), versions: Default::default() })
    }

    fn read(&self, barrier: Ordering, nested: bool) {
        self.reader.enter();
        fence(barrier);
        let version = &self.versions[self.current.load(Acquire) as usize];
        if nested {
            self.reader.enter();
            self.reader.leave();
        }
        assert_eq!(version.get(), 0, "read after free");
        self.reader.leave();
    }

    fn replace(&self, version: u32) {
        let old = self.current.swap(version, AcqRel);
        fence(SeqCst);
        self.reader.await_section_end(|| ());
        self.versions[old as usize].add();
    }
}

fn two_sections_and_two_updates(barrier: Ordering) {
    for polls in [0, 1] {
        check(3, Timing { polls, ..Timing::default() }, move || {
            let world = World::new();
            let reader = beside(&world, move |world| {
                world.read(barrier, true);
                world.read(barrier, false);
            });
            world.replace(1);
            world.replace(2);
            reader.join();
        });
    }
}

#[test]
fn no_version_is_freed_under_a_reader_as_the_period_wraps() {
    two_sections_and_two_updates(SeqCst);
}

#[test]
fn without_the_readers_fence_a_version_is_freed_under_it() {
    finds("Causality violation", || two_sections_and_two_updates(Ordering::Relaxed));
}

#[test]
fn writers_need_no_lock_among_themselves() {
    check(2, Timing { polls: 1, ..Timing::default() }, || {
        let world = World::new();
        let writers = [1, 2].map(|version| beside(&world, move |world| world.replace(version)));
        world.read(SeqCst, false);
        world.read(SeqCst, false);
        writers.into_iter().for_each(|writer| writer.join());
    });
}
