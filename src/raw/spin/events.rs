//! Waiting for another thread to hand something over.
//!
//! A brief poll is harmless, and pays if that thread is running. Yielding also pays if it is waiting
//! for our processor, but it has risks: beside a computing thread it costs a time slice, a deadline
//! thread loses its period, and a signal gives no `EINTR`. So a thread has to earn anything longer
//! than the brief poll, by a run of waits in quick succession.

use super::census::within_limit;
use super::pace::note_event;
use super::poll::{BRIEF, WAKE_UP, poll, poll_patiently, steps_between};
use super::score::{Outcome, SLEEP_COST, attempt};
use crate::arch::Ordering::Relaxed;
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{MICROSECOND, MILLISECOND, Nanos, now};
use crate::sys::spinning_allowed;
use crate::sys::thread::{SpinHistory, may_yield, with_local, yield_now};

/// A wait that begins this soon after the last continues a run. It has to cover a few sleeps.
const QUICK: Nanos = 400 * MICROSECOND;
/// In a group it may come later, by one wake-up for each of up to so many waiters ahead.
const MAX_GROUP: u32 = 16;
/// The run that earns yields and long polls. A wait that comes late halves it.
const EARNING_RUN: u32 = 8;
const MAX_RUN: u32 = 8 * EARNING_RUN;
/// Every poller makes a hand-off dearer, so only those with fewer waiters ahead poll.
const MAX_POLLERS: u32 = 4;
/// The spinners that a census admits. Half of them poll, and the rest only yield.
const MAX_SPINNERS: u32 = 16;
/// What a sleep and a wake-up cost on a busy machine, where no processor has to leave its idle state.
const BUSY_WAKE_UP: Nanos = 20 * MICROSECOND;
/// A yield this slow went to a thread that computes, and cost us its whole time slice.
const SLOW_YIELD: Nanos = 500 * MICROSECOND;
/// After one, the process does not yield for this many times as long.
const YIELD_PENALTY: Nanos = 50;
/// Unless the sleeps that the thread's yields have saved pay for it. So a passing stall costs little,
/// and a lasting load takes a time slice or two more to notice.
const MAX_SAVINGS: Nanos = 8 * MILLISECOND;
/// Waiting for a thread that has to wake up first never pays, so threads that wait for each other
/// and try at different times would all stay asleep. For this long in each period of the clock,
/// they try together.
const RALLY: Nanos = 3 * WAKE_UP;
const RALLY_PERIOD: Nanos = 16 * MILLISECOND;

static NO_YIELD_UNTIL: AtomicU64 = AtomicU64::new(0);

/// True as soon as `happened` is.
#[inline]
pub fn for_event(happened: impl FnMut() -> bool) -> bool {
    for_event_among(0, || 0, happened)
}

/// [`for_event`] with waiters `ahead`, where `progress` counts what other threads get done.
#[inline]
pub fn for_event_among(
    ahead: u32,
    progress: impl Fn() -> u32,
    mut happened: impl FnMut() -> bool,
) -> bool {
    spinning_allowed()
        && with_local(|local| {
            let (history, start, polls) = (&local.spin, now(), ahead < MAX_POLLERS);
            let had_full_run = history.run.get() == MAX_RUN;
            let has_earned_more = extend_run(history, start, ahead);
            if polls && attempt(&history.poll, || poll(start, BRIEF, 0, &mut happened)) {
                true
            } else if start >= NO_YIELD_UNTIL.load(Relaxed) && may_yield() {
                if start % RALLY_PERIOD < RALLY {
                    history.yields.skip.set(0);
                }
                has_earned_more
                    && attempt(&history.yields, || yield_for(history, progress, happened))
            } else {
                // On a busy machine, each lost time slice makes one wait of a run late.
                polls && (has_earned_more || had_full_run) && poll_for_long(history, happened)
            }
        })
}

/// [`for_event_among`] the other spinners in a `census`, unless there are enough of them.
#[inline]
pub fn for_event_in(
    census: &AtomicU32,
    progress: impl Fn() -> u32,
    happened: impl FnMut() -> bool,
) -> bool {
    // They have no order, so any of them may be served next, and twice as many poll as in a queue.
    let spin = |ahead| for_event_among(ahead / 2, progress, happened);
    within_limit(census, MAX_SPINNERS, now, spin).unwrap_or_else(|| {
        forgo_event(MAX_SPINNERS);
        false
    })
}

/// Call instead of [`for_event`] for a wait that goes straight to sleep. It is part of a run too.
pub fn forgo_event(ahead: u32) {
    with_local(|local| extend_run(&local.spin, now(), ahead));
}

/// Counts a wait that begins at `time`, and says whether it is part of a run.
#[inline]
fn extend_run(history: &SpinHistory, time: Nanos, ahead: u32) -> bool {
    note_event(&history.pace);
    let limit = QUICK + Nanos::from(ahead.min(MAX_GROUP)) * WAKE_UP;
    let is_quick = time - history.waited_at.replace(time) < limit;
    let run = history.run.get();
    history.run.set(if is_quick { (run + 1).min(MAX_RUN) } else { run / 2 });
    is_quick && run >= EARNING_RUN
}

/// Any success pays, since two threads that have left the kernel then stay out of it.
fn poll_for_long(history: &SpinHistory, happened: impl FnMut() -> bool) -> bool {
    attempt(&history.long_poll, || poll_patiently(BUSY_WAKE_UP, 0, happened))
}

fn yield_for(
    history: &SpinHistory,
    progress: impl Fn() -> u32,
    mut happened: impl FnMut() -> bool,
) -> Outcome {
    let start = now();
    let (mut before, mut cost) = (start, 0);
    while before - start < WAKE_UP {
        let done = progress();
        yield_now();
        let after = now();
        // While the others kept up a step for each sleep's worth of time, nobody missed us.
        let used = Nanos::from(steps_between(done, progress())) * SLEEP_COST;
        if after - before > SLOW_YIELD + used {
            pay_for_slow_yield(history, after - before, after);
        }
        // The rest of a longer yield was another thread's time.
        cost += (after - before).min(BRIEF);
        if happened() {
            history.waited_at.set(after);
            history.savings.set((history.savings.get() + SLEEP_COST).min(MAX_SAVINGS));
            return Outcome::of(true, cost);
        }
        before = after;
    }
    Outcome::Failed
}

#[cold]
fn pay_for_slow_yield(history: &SpinHistory, lost: Nanos, time: Nanos) {
    let left = history.savings.get().checked_sub(lost);
    history.savings.set(left.unwrap_or(0));
    if left.is_none() {
        // A thread that was stopped for long must not end yielding for good.
        NO_YIELD_UNTIL.store(time + YIELD_PENALTY * lost.min(40 * SLOW_YIELD), Relaxed);
    }
}
