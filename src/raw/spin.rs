//! When to spin before sleeping, and for how long.
//!
//! Every spin here has a budget in time, and its caller sleeps when it fails. Each thread keeps
//! score, and tries a way of spinning exponentially less often while that keeps failing.

#[cfg(loom)]
pub use modelled::*;
#[cfg(not(loom))]
pub use timed::*;

#[cfg(loom)]
mod modelled {
    use crate::sys::model::timing;

    pub fn for_lock(mut acquired: impl FnMut() -> bool) -> bool {
        (0..timing().polls).any(|_| acquired())
    }

    pub use {for_lock as for_event, for_lock as briefly};

    pub fn briefly_for(_: u64, done: impl FnMut() -> bool) -> bool {
        briefly(done)
    }

    pub fn settle() {}

    pub fn note_collision() -> bool {
        timing().thrashing
    }
}

#[cfg(not(loom))]
mod timed {
    use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use crate::arch::pause;
    use crate::sys::clock::{MICROSECOND, Nanos, now};
    use crate::sys::spinning_allowed;
    use crate::sys::thread::{Odds, with_local, yield_now};

    const LOCK_BUDGET: Nanos = 4 * MICROSECOND;
    const POLL_BUDGET: Nanos = 2 * MICROSECOND;
    const YIELD_BUDGET: Nanos = 60 * MICROSECOND;
    const SLOW_YIELD: Nanos = 500 * MICROSECOND;
    const MAX_FAILURES: u16 = 10;

    static NO_YIELD_UNTIL: AtomicU64 = AtomicU64::new(0);

    fn attempt(odds: &Odds, spin: impl FnOnce() -> bool) -> bool {
        if odds.skip.get() > 0 {
            odds.skip.set(odds.skip.get() - 1);
            return false;
        }
        let paid = spin();
        let failures = if paid { 0 } else { (odds.failures.get() + 1).min(MAX_FAILURES) };
        odds.failures.set(failures);
        odds.skip.set((1 << failures) / 4);
        paid
    }

    /// Polls `done` for `budget` at most, whatever the thread's score.
    pub fn briefly_for(budget: Nanos, mut done: impl FnMut() -> bool) -> bool {
        if !spinning_allowed() {
            return false;
        }
        let end = now() + budget;
        loop {
            pause();
            if done() {
                return true;
            }
            if now() >= end {
                return false;
            }
        }
    }

    /// Polls `done` for as long as a running thread needs for a few dozen instructions.
    pub fn briefly(done: impl FnMut() -> bool) -> bool {
        briefly_for(POLL_BUDGET, done)
    }

    /// Lets another processor's pending stores arrive.
    pub fn settle() {
        (0..16).for_each(|_| pause());
    }

    /// Polls a lock that another thread holds. True as soon as `acquired` is.
    pub fn for_lock(acquired: impl FnMut() -> bool) -> bool {
        with_local(|local| attempt(&local.spin.lock, || briefly_for(LOCK_BUDGET, acquired)))
    }

    /// Waits for another thread to hand something over. True as soon as `happened` is.
    pub fn for_event(mut happened: impl FnMut() -> bool) -> bool {
        spinning_allowed()
            && with_local(|local| {
                attempt(&local.spin.poll, || briefly(&mut happened))
                    || attempt(&local.spin.yields, || yielding(&mut happened))
            })
    }

    fn yielding(mut happened: impl FnMut() -> bool) -> bool {
        let start = now();
        let mut before = start;
        while before >= NO_YIELD_UNTIL.load(Relaxed) && before - start < YIELD_BUDGET {
            yield_now();
            let after = now();
            if after - before > SLOW_YIELD {
                NO_YIELD_UNTIL.store(after + 50 * (after - before), Relaxed);
            }
            if happened() {
                return true;
            }
            before = after;
        }
        false
    }

    /// Notes that the thread found a lock taken. True if it keeps doing so back to back.
    pub fn note_collision() -> bool {
        with_local(|local| {
            let (history, time) = (&local.spin, now());
            let quick = time - history.last_collision.replace(time) < 2 * MICROSECOND;
            let collisions = if quick { history.collisions.get().saturating_add(1) } else { 0 };
            history.collisions.set(collisions);
            collisions >= 8
        })
    }
}
