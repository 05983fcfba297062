//! What the models share.

use loom::cell::UnsafeCell;
use parkline::arch::AtomicU32;
use parkline::raw::reservation::PATIENCE;
use parkline::sys::futex::{Futex, Scope};
use parkline::sys::model::Timing;

/// Waiters sleep at once, and reserve nothing. As in every `Timing` that does not say otherwise,
/// reservations have no timer, so a wake-up that depended on one would be a deadlock.
pub const PATIENT: Timing = Timing {
    polls: 0,
    tick: 0,
    biases: false,
    reservations_lapse: false,
    hasty_rechecks: false,
    newest_first: false,
};
/// Every waiter that is overtaken reserves the lock.
pub const OVERDUE: Timing = Timing { tick: PATIENCE, ..PATIENT };

/// Those two, the second with spins and naps, and the second with timers that may fire at any step.
pub fn policies() -> impl Iterator<Item = Timing> {
    [
        PATIENT,
        OVERDUE,
        Timing { polls: 1, ..OVERDUE },
        Timing { reservations_lapse: true, ..OVERDUE },
    ]
    .into_iter()
}

/// Returns once every other thread sleeps or has ended.
pub fn await_sleepers() {
    Futex::new(&AtomicU32::new(0), Scope::Private).wait_at_most(0, 1, None);
}

/// Plain data: loom fails the model if two accesses are not ordered by the lock under test.
#[derive(Default)]
pub struct Counter(UnsafeCell<u32>);

impl Counter {
    pub fn add(&self) {
        // SAFETY: loom checks for races before it gives out the pointer.
        self.0.with_mut(|value| unsafe { *value += 1 });
    }

    pub fn get(&self) -> u32 {
        // SAFETY: as above.
        self.0.with(|value| unsafe { *value })
    }
}
