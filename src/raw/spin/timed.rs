//! The ways of spinning, and their budgets.

use super::pace::note_event;
use super::score::{Outcome, SLEEP_COST, attempt, attempt_warily};
use crate::arch::Ordering::Relaxed;
use crate::arch::{AtomicU64, pause};
use crate::sys::clock::{MICROSECOND, Nanos, now};
use crate::sys::spinning_allowed;
use crate::sys::thread::{with_local, yield_now};

/// Enough for a running thread to get through a short piece of work.
const BRIEF: Nanos = 2 * MICROSECOND;
/// Enough for a short critical section, with a few other spinners ahead.
const SHORT_HOLD: Nanos = 8 * MICROSECOND;
/// About what a sleep and a wake-up cost together. Two threads that keep waking each other only
/// get out of the kernel if one of them outlasts the other's wake-up.
const WAKE_UP: Nanos = 50 * MICROSECOND;
/// The same on a busy machine, where no processor has to leave its idle state.
const BUSY_WAKE_UP: Nanos = 20 * MICROSECOND;
/// Looks between readings of the clock, while waiting for a hand-off.
const LOOKS: u32 = 6;
/// Tries at a held lock before the clock is read: time for a few cache misses in its holder.
const EAGER_TRIES: u32 = 16;
/// About what it takes to move a cache line to another processor and back.
const HESITATION: Nanos = 120;
/// Longer than a store takes to get its cache line, even from another socket.
const SETTLING: Nanos = 700;
/// The gaps between looks at a held lock, each of which takes its cache line from the holder.
const FIRST_GAP: Nanos = 50;
const LAST_GAP: Nanos = 400;

/// A yield this slow went to a thread that computes, and cost us its whole time slice.
const SLOW_YIELD: Nanos = 500 * MICROSECOND;
/// After one, the process does not yield for this many times as long.
const YIELD_PENALTY: Nanos = 50;

static NO_YIELD_UNTIL: AtomicU64 = AtomicU64::new(0);

/// Pauses at least once, and until `time`. Returns the time then.
pub(super) fn pause_until(time: Nanos) -> Nanos {
    loop {
        pause();
        let now = now();
        if now >= time {
            return now;
        }
    }
}

/// Polls `done` for `budget`, at gaps that double from `gap`.
#[inline]
fn poll(budget: Nanos, mut gap: Nanos, mut done: impl FnMut() -> bool) -> Outcome {
    // Reading the clock takes longer than many a hand-off, so it comes only after a few looks.
    let looks = if gap == 0 { LOOKS } else { 1 };
    let mut look = || {
        (0..looks).any(|_| {
            pause();
            done()
        })
    };
    if !spinning_allowed() {
        return Outcome::Failed;
    }
    if gap == 0 && look() {
        return Outcome::Paid;
    }
    let start = now();
    let mut time = start;
    while time - start < budget {
        time = pause_until(time + gap);
        if look() {
            return Outcome::of(true, time - start);
        }
        gap = (2 * gap).min(LAST_GAP);
    }
    Outcome::Failed
}

/// Polls `done` for a moment, whatever the thread's score.
pub fn briefly(done: impl FnMut() -> bool) -> bool {
    poll(BRIEF, 0, done) != Outcome::Failed
}

/// Keeps off a lock's cache line for a moment. False if spinning is off.
pub fn hesitate() -> bool {
    if spinning_allowed() {
        pause_until(now() + HESITATION);
    }
    spinning_allowed()
}

/// Gives a plain store that is under way the time to show, which saves a patrol.
pub fn settle() {
    pause_until(now() + SETTLING);
}

/// Tries a lock a few times in quick succession, which pays if its holder is about to let go. In a
/// crowd it fails, and so is soon left out.
#[inline]
pub fn eagerly(mut acquired: impl FnMut() -> bool) -> bool {
    let once = |_| {
        acquired() || {
            pause();
            false
        }
    };
    let tries = || Outcome::of((0..EAGER_TRIES).any(once), 0);
    spinning_allowed() && with_local(|local| attempt(&local.spin.eager, tries))
}

/// Polls a lock that another thread holds. True as soon as `acquired` is.
pub fn for_lock(acquired: impl FnMut() -> bool) -> bool {
    with_local(|local| attempt(&local.spin.lock, || poll(SHORT_HOLD, FIRST_GAP, acquired)))
}

/// Polls a lock that the next unlock hands to this thread, and that would idle while it woke up.
pub fn for_grant(granted: impl FnMut() -> bool) -> bool {
    let spin = || Outcome::of(poll(WAKE_UP, FIRST_GAP, granted) != Outcome::Failed, 0);
    with_local(|local| attempt(&local.spin.grant, spin))
}

/// Waits for another thread to hand something over. True as soon as `happened` is.
///
/// Polling pays if that thread is running. Yielding also pays if it is waiting for our processor,
/// but is ruinous beside threads that compute, so there a longer poll takes its place.
#[inline]
pub fn for_event(happened: impl FnMut() -> bool) -> bool {
    for_event_among(|| 0, happened)
}

/// [`for_event`], where `progress` counts what the other threads get done meanwhile.
#[inline]
pub fn for_event_among(progress: impl Fn() -> u32, mut happened: impl FnMut() -> bool) -> bool {
    spinning_allowed()
        && with_local(|local| {
            let history = &local.spin;
            note_event(&history.pace);
            attempt(&history.poll, || poll(BRIEF, 0, &mut happened))
                || match now() {
                    time if time < NO_YIELD_UNTIL.load(Relaxed) => {
                        attempt_warily(&history.long_poll, || poll(BUSY_WAKE_UP, 0, happened))
                    }
                    time => attempt(&history.yields, || yield_from(time, progress, happened)),
                }
        })
}

/// [`for_event_among`] for a thread with many ahead of it. It only yields, and never polls.
pub fn for_distant_event(progress: impl Fn() -> u32, happened: impl FnMut() -> bool) -> bool {
    let time = now();
    spinning_allowed()
        && time >= NO_YIELD_UNTIL.load(Relaxed)
        && with_local(|local| {
            note_event(&local.spin.pace);
            attempt(&local.spin.yields, || yield_from(time, progress, happened))
        })
}

fn yield_from(
    start: Nanos,
    progress: impl Fn() -> u32,
    mut happened: impl FnMut() -> bool,
) -> Outcome {
    let (mut before, mut cost) = (start, 0);
    while before - start < WAKE_UP {
        let done = progress();
        yield_now();
        let after = now();
        // While the others kept up a step for each sleep's worth of time, nobody missed us.
        let used = Nanos::from(progress().wrapping_sub(done)) * SLEEP_COST;
        if after - before > SLOW_YIELD + used {
            // A thread that was stopped for long must not end yielding for good.
            let lost = (after - before).min(40 * SLOW_YIELD);
            NO_YIELD_UNTIL.store(after + YIELD_PENALTY * lost, Relaxed);
        }
        // The rest of a longer yield was another thread's time.
        cost += (after - before).min(BRIEF);
        if happened() {
            return Outcome::of(true, cost);
        }
        before = after;
    }
    Outcome::Failed
}
