//! What tells taking turns from idleness, at an object that nobody holds.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::{Key, Nanos};

/// The thread's latest wait at an object that nobody holds. If it goes on to wake the others there,
/// the threads take turns, as at a lock. An idle worker wakes nobody at the place where it sleeps.
#[derive(Default)]
#[repr(C)]
pub struct Turn {
    pub key: AtomicU64,
    /// When the wait ended, or when the thread last woke the others.
    since: AtomicU64,
    /// The length of the wait, with the failed tries before it.
    pub waited: AtomicU64,
    /// How long others have waited during its turns since it was last blamed, which may be many turns ago.
    kept: AtomicU64,
    /// The next wait is another try if it has the same mark.
    pub mark: AtomicU64,
    pub lock: AtomicU32,
}

impl Turn {
    /// A wait at `key` has ended.
    #[inline]
    pub fn begin(&self, key: Key, now: Nanos) {
        if self.key.load(Relaxed) != key.0 {
            self.key.store(key.0, Relaxed);
            self.kept.store(0, Relaxed);
        }
        self.since.store(now, Relaxed);
    }

    /// The thread signals a condvar that has so many waiters.
    #[inline]
    pub fn pass_on(&self, now: Nanos, waiters: u64) {
        let kept = now.saturating_sub(self.since.load(Relaxed)).saturating_mul(waiters);
        self.since.store(now, Relaxed);
        self.kept.store(self.kept.load(Relaxed).saturating_add(kept), Relaxed);
    }

    /// How much of the waiting that the thread is `blamed` for was due to its turns.
    #[inline]
    pub fn explain(&self, blamed: Nanos) -> Nanos {
        blamed.min(self.kept.swap(0, Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, Space};

    fn condvar(address: u64) -> Key {
        Key::new(Kind::Condvar, Space::new(1), address)
    }

    /// Ten turns of `length` before three waiters, one in every 5 µs.
    fn after_ten_turns(length: Nanos) -> Turn {
        let turn = Turn::default();
        for start in (0..50_000).step_by(5000) {
            turn.begin(condvar(8), start);
            turn.pass_on(start + length, 3);
        }
        turn
    }

    #[test]
    fn every_turn_since_the_last_blame_counts_once() {
        let turn = after_ten_turns(4000);
        assert_eq!([turn.explain(150_000), turn.explain(150_000)], [120_000, 0]);
        assert_eq!(after_ten_turns(4000).explain(7000), 7000);
    }

    #[test]
    fn a_wake_up_that_is_passed_along_at_once_counts_for_little() {
        assert_eq!(after_ten_turns(100).explain(150_000), 3000);
    }

    #[test]
    fn turns_at_another_object_do_not_count() {
        let turn = after_ten_turns(4000);
        turn.begin(condvar(64), 60_000);
        assert_eq!(turn.explain(150_000), 0);
    }
}
