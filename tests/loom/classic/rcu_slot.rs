//! Taking and sweeping the slots of RCU's readers.

use std::rc::Rc;

use parkline::arch::AtomicU32;
use parkline::arch::Ordering::SeqCst;
use parkline::classic::raw::rcu_slot::Slot;
use parkline::sys::model::{Thread, Timing, check, process};

use super::beside;

const ID: u32 = 7;

#[derive(Default)]
struct World {
    slot: Slot,
    /// How many living threads have the kernel id `ID`.
    living: AtomicU32,
}

impl World {
    /// The slot's thread has exited inside a section.
    fn deserted() -> Rc<Self> {
        let world = Self::default();
        assert!(world.slot.try_take(ID));
        world.slot.reader.enter();
        Rc::new(world)
    }

    fn sweep(&self) -> bool {
        // A system call finds the newest value.
        self.slot.sweep(|id| id == ID && self.living.newest(SeqCst) == 0)
    }

    /// Takes the slot if it can, and begins a section.
    fn move_in(&self, id: u32) -> bool {
        let taken = self.slot.try_take(id);
        if taken {
            assert!(!self.slot.reader.is_reading(), "it inherited a section");
            self.slot.reader.enter();
        }
        taken
    }
}

#[test]
fn a_dead_threads_slot_is_freed_once_and_goes_to_one_thread_without_its_section() {
    check(3, Timing::default(), || {
        let world = World::deserted();
        let rivals = [1, 2].map(|n| beside(&world, move |w| (w.sweep(), w.move_in(ID + n))));
        let [first, second] = rivals.map(Thread::join);
        assert!(first.0 != second.0 && first.1 != second.1);
        assert!(world.slot.reader.is_reading());
    });
}

#[test]
fn a_late_sweep_spares_a_new_thread_with_the_dead_ones_id() {
    check(3, Timing::default(), || {
        let world = World::deserted();
        let late = beside(&world, World::sweep);
        world.sweep();
        world.living.fetch_add(1, SeqCst);
        let moved_in = world.move_in(ID);
        late.join();
        assert!(!moved_in || world.slot.reader.is_reading() && !world.slot.try_take(ID + 1));
    });
}

#[test]
fn a_child_frees_the_slots_of_threads_that_did_not_come_along() {
    check(1, Timing::default(), || {
        let (own, other) = (World::deserted(), World::deserted());
        process::pretend_fork();
        assert!(!other.sweep(), "the parent's ids mean nothing in the child");
        own.slot.keep_in_child(ID + 1);
        for world in [&own, &other] {
            world.slot.free_if_inherited();
        }
        assert!(own.slot.reader.is_reading() && !own.move_in(ID + 2));
        assert!(other.move_in(ID + 2));
    });
}
