//! The first in line: it competes with newcomers, and demands the lock when its patience ends.

use super::PATIENCE;
use super::line::{PATROL, Stage, Waiter};
use super::state::*;
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::raw::spin;
use crate::sys::clock::Nanos;
use crate::sys::futex::Wake;
use crate::sys::thread::with_local;

/// An heir that is overtaken this often stops having the holder wake it, until it may demand.
/// Having had to demand the last time counts as once.
const LOSSES: u32 = 2;

/// Whether the heir of `turn` has no more to wait for: it can have the lock, or is overruled.
fn is_decided(state: u64, turn: u64) -> bool {
    !is_held(state) || !is_heir(state, turn)
}

impl Waiter<'_> {
    pub fn compete(&mut self, turn: u64) -> Stage {
        let mutex = self.mutex;
        let has_time = self.deadline.is_none_or(|deadline| deadline.remaining() > PATIENCE);
        if self.thrashing && has_time {
            let left = self.patience_left();
            if left > 0 && spin::is_better_off_alone(|| mutex.releases()) {
                self.nap(left, |state| is_heir(state, turn) && state & GRANTED == 0);
            }
        }

        let decided = || is_decided(mutex.state.load(Relaxed), turn);
        let had_to_demand = with_local(|local| local.spin.had_to_demand.replace(false));
        let (mut wake, mut losses) = (Wake::Changed, u32::from(had_to_demand));
        loop {
            let take = |state: u64| {
                (is_heir(state, turn) && !is_held(state))
                    .then_some(state & !(HEIR_BITS | GRANTED) | LOCKED | FENCED)
            };
            // Acquire pairs with the releases in `unlock`.
            match mutex.state.fetch_update(Acquire, Relaxed, take) {
                Ok(_) => break,
                Err(state) if !is_heir(state, turn) => return Stage::Outside,
                Err(_) => {}
            }
            if wake == Wake::TimedOut {
                if self.resign(turn) {
                    return Stage::Done { acquired: false };
                }
                continue;
            }
            let left = self.patience_left();
            with_local(|local| local.spin.had_to_demand.set(left == 0));
            if self.mark(turn, HEIR_ASLEEP | NAPPING, if left == 0 { DEMAND } else { 0 }).is_none()
                || if left == 0 { spin::for_grant(decided) } else { spin::for_lock(decided) }
            {
                continue;
            }
            losses += 1;
            if losses >= LOSSES && left > 0 && has_time {
                self.nap(left, |state| !is_decided(state, turn));
            } else {
                wake = self.sleep(turn);
            }
        }
        mutex.note_line_moved();
        Stage::Done { acquired: true }
    }

    fn patience_left(&self) -> Nanos {
        if self.is_rare { 0 } else { PATIENCE.saturating_sub(self.mutex.line_age()) }
    }

    /// Applies `change` to the state and returns the result, unless it declines.
    fn update(&self, change: impl Fn(u64) -> Option<u64>) -> Option<u64> {
        self.mutex.state.fetch_update(Relaxed, Relaxed, &change).ok().and_then(change)
    }

    /// Changes the heir's bits and returns the new state, unless its wait is decided.
    fn mark(&self, turn: u64, clear: u64, set: u64) -> Option<u64> {
        self.update(|state| (!is_decided(state, turn)).then_some(state & !clear | set))
    }

    /// Leaves without the lock, unless the wait is decided. The holder's unlock calls the next in
    /// line, but a plain store may have looked already.
    fn resign(&self, turn: u64) -> bool {
        let calls = |state| state & (QUEUED | FENCED) == QUEUED;
        let leave = |state| {
            let next = if calls(state) { next_turn(state) } else { state };
            (!is_decided(state, turn)).then_some(next & !HEIR_BITS)
        };
        let left = self.mutex.state.fetch_update(Relaxed, Relaxed, leave);
        if left.is_ok_and(calls) {
            self.mutex.line().wake(1);
        }
        left.is_ok()
    }

    /// Leaves the lock to the newcomers for `span`, if `may` holds of the state.
    fn nap(&self, span: Nanos, may: impl Fn(u64) -> bool) {
        let change = |state| may(state).then_some(state | HEIR_ASLEEP | NAPPING);
        if let Some(state) = self.update(change) {
            self.mutex.bed(state).nap(state as u32, span);
        }
    }

    /// Sleeps until the next unlock.
    fn sleep(&mut self, turn: u64) -> Wake {
        let Some(state) = self.mark(turn, 0, HEIR_ASLEEP) else { return Wake::Changed };
        if state & FENCED != 0 {
            return self.mutex.bed(state).wait(state as u32, self.deadline);
        }
        spin::settle();
        if is_decided(self.mutex.state.load(Relaxed), turn) {
            return Wake::Changed;
        }
        self.patrol(self.mutex.bed(state), state, PATROL)
    }
}
