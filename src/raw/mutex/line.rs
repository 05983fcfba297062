//! A waiter's way to the front: spin, sleep in line, and answer a call.

use super::state::*;
use super::{Mutex, PATIENCE, SPINNERS, STALE};
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::raw::spin;
use crate::sys::clock::{Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Wake};

/// More spinners than this only slow the holder down.
const MAX_SPINNERS: u32 = 4;
/// A patrol's first span, for each thread in line: a timeout sends its thread to the back.
pub(super) const PATROL: Nanos = MILLISECOND;
/// Walking past so many sleepers takes the kernel about as long as a shared futex does.
const LONG_LINE: u64 = if cfg!(loom) { 1 } else { 32 };
const MAX_DOUBLINGS: u32 = 16;

/// Where a waiter stands.
pub(super) enum Stage {
    Outside,
    /// A call that was out in the turn it `joined` is for another.
    InLine {
        joined: u64,
    },
    Heir {
        turn: u64,
    },
    Done {
        acquired: bool,
    },
}

/// One thread's wait for the mutex.
pub(super) struct Waiter<'a> {
    pub mutex: &'a Mutex,
    pub deadline: Option<Deadline>,
    /// Whether the lock gets more done without this thread.
    pub thrashing: bool,
    /// Whether it began a line where none had had a turn for a while. Then it need not be patient.
    pub is_rare: bool,
    /// How many of its patrols have run out.
    patrols: u32,
}

impl Mutex {
    /// For a caller whose [`grab`](Self::grab) has failed. False if the deadline passed first.
    #[cold]
    pub(super) fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        // Threads that do little but retake one lock finish sooner by turns than side by side.
        let thrashing = spin::give_way(self, || self.releases());
        if !thrashing && spin::eagerly(|| self.grab()) {
            return true;
        }
        self.adopt();
        if !thrashing && self.spin() {
            return true;
        }
        let mut waiter = Waiter { mutex: self, deadline, thrashing, is_rare: false, patrols: 0 };
        let mut stage = Stage::Outside;
        loop {
            stage = match stage {
                Stage::Outside => waiter.join_line(),
                Stage::InLine { joined } => waiter.await_call(joined),
                Stage::Heir { turn } => waiter.compete(turn),
                Stage::Done { acquired } => return acquired,
            };
        }
    }

    /// For a caller whose [`grab`](Self::grab) has failed: the part of the wait that reads no clock.
    pub fn grab_soon(&self) -> bool {
        !spin::note_collision() && spin::eagerly(|| self.grab())
    }

    /// Whether the line is owed the next turn, so that a newcomer cannot get it.
    fn is_spoken_for(&self) -> bool {
        let state = self.state.load(Relaxed);
        state & LAPSED == 0 && needs_wake(state, false) && self.line_age() >= PATIENCE
    }

    fn spin(&self) -> bool {
        if self.is_spoken_for() {
            return false;
        }
        let enter = |hints| (hints & SPINNERS < MAX_SPINNERS).then(|| hints + 1);
        if self.hints.fetch_update(Relaxed, Relaxed, enter).is_err() {
            return false;
        }
        let acquired = spin::for_lock(|| self.grab_politely());
        self.hints.fetch_sub(1, Relaxed);
        acquired
    }
}

impl Waiter<'_> {
    fn join_line(&mut self) -> Stage {
        let mutex = self.mutex;
        if !has_line(mutex.state.load(Relaxed)) {
            self.is_rare = !self.thrashing && mutex.line_age() >= PATIENCE / 2;
            mutex.note_line_moved();
        }
        let join = |state: u64| {
            let state = if has_line(state) { state } else { state & !LAPSED };
            Some(if state & LOCKED == 0 { state | LOCKED | FENCED } else { plus_sleeper(state) })
        };
        // Acquire pairs with the releases in `unlock`.
        let (Ok(state) | Err(state)) = mutex.state.fetch_update(Acquire, Relaxed, join);
        if state & LOCKED == 0 {
            return Stage::Done { acquired: true };
        }
        // If an earlier sleeper is waiting for a wake-up, it has done this already.
        if state & FENCED == 0 && !needs_wake(state, false) {
            spin::settle();
        }
        Stage::InLine { joined: state & TURN }
    }

    fn await_call(&mut self, joined: u64) -> Stage {
        let mutex = self.mutex;
        let (mut wake, mut slept_on) = (Wake::Changed, None);
        let mut state = mutex.state.load(Relaxed);
        loop {
            let left = minus_sleeper(state);
            let may_answer = slept_on.is_some() || joined != state & TURN;
            let heir_is_stale = wake == Wake::Elapsed
                && slept_on == Some(state & TURN)
                && state & HEIR != 0
                && state & (HEIR_ASLEEP | NAPPING) != HEIR_ASLEEP;
            let lapsed = if wake == Wake::Elapsed && state & GRANTED != 0 { LAPSED } else { 0 };
            let apart = if sleepers(left) >= LONG_LINE { APART } else { 0 };
            let as_heir = |next: u64| {
                (next & !LAPSED | lapsed | apart | HEIR, Stage::Heir { turn: next & TURN })
            };
            let (next, stage) = if state & CALLED != 0 && may_answer {
                as_heir(next_turn(left))
            } else if heir_is_stale {
                as_heir(next_turn(next_turn(left & !HEIR_BITS)))
            } else if state & (LOCKED | CALLED) == 0 {
                (left | LOCKED | FENCED, Stage::Done { acquired: true })
            } else if wake == Wake::TimedOut {
                (left, Stage::Done { acquired: false })
            } else {
                wake = self.sleep_in_line(state);
                slept_on = Some(state & TURN);
                state = mutex.state.load(Relaxed);
                continue;
            };
            // Acquire pairs with the releases in `unlock`.
            match mutex.state.compare_exchange(state, next, Acquire, Relaxed) {
                Ok(_) => return stage,
                Err(found) => state = found,
            }
        }
    }

    fn sleep_in_line(&mut self, state: u64) -> Wake {
        let (futex, span) = (self.mutex.line(), sleepers(state) * PATROL);
        if state & (HEIR | CALLED) != 0 {
            self.patrol(futex, state, STALE + span)
        } else if state & FENCED == 0 {
            self.patrol(futex, state, span)
        } else {
            futex.wait(state as u32, self.deadline)
        }
    }

    /// Sleeps for `span` at most, doubled for each patrol that has run out.
    pub fn patrol(&mut self, futex: Futex, state: u64, span: Nanos) -> Wake {
        let wake = futex.patrol(state as u32, span << self.patrols, self.deadline);
        self.patrols = (self.patrols + u32::from(wake == Wake::Elapsed)).min(MAX_DOUBLINGS);
        wake
    }
}
