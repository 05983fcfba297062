//! What the models share.

use loom::cell::UnsafeCell;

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
