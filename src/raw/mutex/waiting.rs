//! A waiter's way to the mutex: spin, sleep in line, answer a call, and compete as the heir.

use super::{
    CALLED, DEMAND, FENCED, GATE_STEP, GRANTED, HEIR, HEIR_ASLEEP, HEIR_BITS, HEIR_LANE, LAPSED,
    LINE_LANE, LOCKED, Mutex, NAPPING, PATIENCE, SLEEPER, SPINNERS, STALE, TURN, next_turn,
    sleepers,
};
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::raw::spin;
use crate::sys::clock::{Deadline, MILLISECOND, Nanos};
use crate::sys::futex::Wake;
use crate::sys::thread::with_local;

/// More spinners than this only slow the holder down.
const MAX_SPINNERS: u32 = 4;
/// The first and the longest timeout of a sleeper that the holder may have missed.
const FIRST_PATROL: Nanos = MILLISECOND;
const LAST_PATROL: Nanos = 1000 * MILLISECOND;
/// An heir that is overtaken this often stops having the holder wake it, until it may demand.
/// Having had to demand the last time counts as once.
const LOSSES: u32 = 2;

/// Where a waiter stands.
enum Stage {
    Outside,
    /// Counted in `gate`.
    Early,
    /// Counted in `state`. A call that was out in the turn it `joined` is for another.
    InLine {
        joined: Option<u64>,
    },
    Heir {
        turn: u64,
    },
    Done {
        acquired: bool,
    },
}

impl Mutex {
    /// False if the deadline passed first.
    #[cold]
    pub(super) fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        self.adopt();
        // Threads that do little but retake one lock finish sooner by turns than side by side.
        let thrashing = spin::give_way(self, || self.releases());
        if !thrashing && self.spin() {
            if spin::is_hot(self) {
                // Only a fenced mutex counts its releases.
                self.fence();
            }
            return true;
        }
        let mut stage = Stage::Outside;
        loop {
            stage = match stage {
                Stage::Outside => self.join_line(),
                Stage::Early => self.await_fence(deadline),
                Stage::InLine { joined } => self.await_call(joined, deadline),
                Stage::Heir { turn } => self.compete(turn, thrashing, deadline),
                Stage::Done { acquired } => return acquired,
            };
        }
    }

    fn spin(&self) -> bool {
        let enter = |hints| (hints & SPINNERS < MAX_SPINNERS).then(|| hints + 1);
        if self.hints.fetch_update(Relaxed, Relaxed, enter).is_err() {
            return false;
        }
        let acquired = spin::for_lock(|| self.grab());
        self.hints.fetch_sub(1, Relaxed);
        acquired
    }

    fn join_line(&self) -> Stage {
        // The acquires pair with the release in `fence`.
        let count = |gate| (gate & FENCED == 0).then(|| gate + GATE_STEP);
        let early = self.gate.fetch_update(Acquire, Acquire, count);
        let is_empty = |state| state & HEIR == 0 && sleepers(state) == 0;
        if early.map_or(is_empty(self.state.load(Relaxed)), |ahead| ahead == 0) {
            self.note_line_moved();
        }
        if early.is_ok() {
            return Stage::Early;
        }
        let join = |state: u64| {
            let state = if is_empty(state) { state & !LAPSED } else { state };
            Some(if state & LOCKED == 0 { state | LOCKED } else { state.wrapping_add(SLEEPER) })
        };
        // Acquire pairs with the releases in `unlock`.
        match self.state.fetch_update(Acquire, Relaxed, join) {
            Ok(state) if state & LOCKED == 0 => Stage::Done { acquired: true },
            Ok(state) | Err(state) => Stage::InLine { joined: Some(state & TURN) },
        }
    }

    fn await_fence(&self, deadline: Option<Deadline>) -> Stage {
        // Gives a plain store that is under way the time to show, which saves a patrol.
        spin::settle();
        let mut span = FIRST_PATROL;
        loop {
            if self.grab() {
                self.fence();
                // Nobody else can call while we hold the lock, but a call may be out for us.
                let leave = |state: u64| {
                    let state = state.wrapping_sub(SLEEPER);
                    Some(if state & CALLED == 0 { state } else { next_turn(state) })
                };
                let _ = self.state.fetch_update(Relaxed, Relaxed, leave);
                self.note_line_moved();
                return Stage::Done { acquired: true };
            }
            // The acquires pair with the release in `fence`.
            if self.gate.fetch_add(0, Acquire) & FENCED != 0 {
                break;
            }
            if self.line().lanes(LINE_LANE).patrol(0, span, deadline) == Wake::TimedOut {
                let leave = |gate| (gate & FENCED == 0).then(|| gate - GATE_STEP);
                if self.gate.fetch_update(Acquire, Acquire, leave).is_ok() {
                    return Stage::Done { acquired: false };
                }
                break;
            }
            span = (span * 2).min(LAST_PATROL);
        }
        Stage::InLine { joined: None }
    }

    fn await_call(&self, joined: Option<u64>, deadline: Option<Deadline>) -> Stage {
        let (mut wake, mut slept_on, mut patrols) = (Wake::Changed, None, 0);
        let mut state = self.state.load(Relaxed);
        loop {
            let left = state.wrapping_sub(SLEEPER);
            let may_answer = slept_on.is_some() || joined != Some(state & TURN);
            let heir_is_stale = wake == Wake::Elapsed
                && slept_on == Some(state & TURN)
                && state & HEIR != 0
                && state & (HEIR_ASLEEP | NAPPING) != HEIR_ASLEEP;
            let lapsed = if wake == Wake::Elapsed && state & GRANTED != 0 { LAPSED } else { 0 };
            let as_heir =
                |next: u64| (next & !LAPSED | lapsed | HEIR, Stage::Heir { turn: next & TURN });
            let (next, stage) = if state & CALLED != 0 && may_answer {
                as_heir(next_turn(left))
            } else if heir_is_stale {
                as_heir(next_turn(next_turn(left & !HEIR_BITS)))
            } else if state & (LOCKED | CALLED) == 0 {
                (left | LOCKED, Stage::Done { acquired: true })
            } else if wake == Wake::TimedOut {
                (left, Stage::Done { acquired: false })
            } else {
                let line = self.line().lanes(LINE_LANE);
                wake = if state & (HEIR | CALLED) == 0 {
                    line.wait(state as u32, deadline)
                } else {
                    // A timeout sends us to the back, so allow for everyone ahead.
                    let span = (STALE + sleepers(state) * MILLISECOND) << patrols.min(16);
                    line.patrol(state as u32, span, deadline)
                };
                patrols += u32::from(wake == Wake::Elapsed);
                slept_on = Some(state & TURN);
                state = self.state.load(Relaxed);
                continue;
            };
            // Acquire pairs with the releases in `unlock`.
            match self.state.compare_exchange(state, next, Acquire, Relaxed) {
                Ok(_) => return stage,
                Err(found) => state = found,
            }
        }
    }

    fn compete(&self, turn: u64, thrashing: bool, deadline: Option<Deadline>) -> Stage {
        let futex = self.line().lanes(HEIR_LANE);
        // Sets or clears the heir's bits, unless it has been overruled or can have the lock.
        let mark = |clear: u64, set: u64, even_if_free: bool| {
            let change = |state: u64| {
                let waiting = state & GRANTED == 0 && (even_if_free || state & LOCKED != 0);
                (state & TURN == turn && waiting).then_some(state & !clear | set)
            };
            self.state.fetch_update(Relaxed, Relaxed, change).map(|state| state & !clear | set)
        };

        let age = self.line_age();
        let has_time = deadline.is_none_or(|deadline| deadline.remaining() > PATIENCE);
        if thrashing
            && age < PATIENCE
            && has_time
            && spin::is_better_off_alone(|| self.releases())
            && let Ok(state) = mark(0, HEIR_ASLEEP | NAPPING, true)
        {
            futex.nap(state as u32, PATIENCE - age);
        }

        let available = || {
            let state = self.state.load(Relaxed);
            state & (LOCKED | GRANTED) != LOCKED || state & TURN != turn
        };
        let had_to_demand = with_local(|local| local.spin.had_to_demand.replace(false));
        let (mut wake, mut losses) = (Wake::Changed, u32::from(had_to_demand));
        loop {
            let take = |state: u64| {
                (state & TURN == turn && state & (LOCKED | GRANTED) != LOCKED)
                    .then_some(state & !(HEIR_BITS | GRANTED) | LOCKED)
            };
            // Acquire pairs with the releases in `unlock`.
            match self.state.fetch_update(Acquire, Relaxed, take) {
                Ok(_) => break,
                Err(state) if state & TURN != turn => return Stage::Outside,
                Err(_) => {}
            }
            if wake == Wake::TimedOut {
                // The mutex is held, so its next unlock calls another sleeper.
                if mark(HEIR_BITS, 0, false).is_ok() {
                    return Stage::Done { acquired: false };
                }
                continue;
            }
            let left = PATIENCE.saturating_sub(self.line_age());
            with_local(|local| local.spin.had_to_demand.set(left == 0));
            if mark(HEIR_ASLEEP | NAPPING, if left == 0 { DEMAND } else { 0 }, false).is_err()
                || if left == 0 { spin::for_grant(available) } else { spin::for_lock(available) }
            {
                continue;
            }
            losses += 1;
            let naps = losses >= LOSSES && left > 0 && has_time;
            match mark(0, if naps { HEIR_ASLEEP | NAPPING } else { HEIR_ASLEEP }, false) {
                Ok(state) if naps => _ = futex.nap(state as u32, left),
                Ok(state) => wake = futex.wait(state as u32, deadline),
                Err(_) => {}
            }
        }
        self.note_line_moved();
        Stage::Done { acquired: true }
    }
}
