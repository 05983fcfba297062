//! Finds out, by trying it, whether a lock gets more done when this thread keeps away.
//!
//! Moving a lock and its data between processors can cost more than the work that threads do side by
//! side. Where that is so depends on the machine and the program, so it is measured. A lock counts
//! its releases. A thread that keeps colliding on one notes that count's rate, then stands aside for
//! a moment and notes it again. It goes on giving way while the second rate is the higher.

use super::poll::{pause_until, steps_between};
use crate::sys::clock::{MICROSECOND, MILLISECOND, Nanos, now};
use crate::sys::spinning_allowed;
use crate::sys::thread::{Pace, with_local};

/// How long a thread stands aside.
const ASIDE: Nanos = 3 * MICROSECOND;
/// Rates are releases per `ASIDE`, in sixteenths.
const UNIT: u64 = 16;
/// Below this rate, a moment is too short to measure, and cache misses are not the main cost.
const LEAST_RATE: i32 = 8 * UNIT as i32;
/// Standing aside must beat the first rate by one part in so many. It takes more in a thread that also
/// waits for events: that one saves no processor time, and the others soon need it back.
const MARGIN: i32 = 32;
const DEPENDENT_MARGIN: i32 = 3;
/// For how many samples a wait for an event is remembered.
const MEMORY: u32 = 16;
/// The collisions over which the first rate is taken. It doubles with each trial that fails.
const SAMPLE: u32 = 8;
const MAX_FAILURES: u32 = 6;
/// A lock on which collisions are further apart than this is left alone.
const CALM: Nanos = 30 * MICROSECOND;
/// How long the first rate is trusted.
const VALID: Nanos = 5 * MILLISECOND;
/// How many moments' worth of gain carry over.
const MAX_LEAD: i32 = 4;
/// After giving way this often, a thread may as well sleep. Not so one that also waits for events: the
/// others would soon be waiting for it.
const STREAK: u32 = 6;

fn address<T>(lock: &T) -> usize {
    core::ptr::from_ref(lock).addr()
}

fn rate(releases: u32, span: Nanos) -> i32 {
    (u64::from(releases) * UNIT * ASIDE / span.max(1)).min(1 << 24) as i32
}

/// By how much the lock's rate without this thread beats its rate with it.
fn stand_aside(pace: &Pace, releases: impl Fn() -> u32) -> i32 {
    let (before, start) = (releases(), now());
    let span = pause_until(start + ASIDE) - start;
    let together = pace.together.get();
    let margin = if pace.dependent.get() > 0 { DEPENDENT_MARGIN } else { MARGIN };
    rate(steps_between(before, releases()), span) - (together + together / margin).max(LEAST_RATE)
}

fn begin_sample(pace: &Pace, time: Nanos, releases: u32) {
    pace.since.set(time);
    pace.releases.set(releases);
    pace.collisions.set(0);
    pace.streak.set(0);
    pace.lead.set(0);
    pace.dependent.set(pace.dependent.get().saturating_sub(1));
}

/// Call when the thread waits for another to hand something over.
#[inline]
pub(super) fn note_event(pace: &Pace) {
    pace.dependent.set(MEMORY);
}

/// Call on finding `lock` taken. It may stand aside for a moment. True if that has paid for so long
/// that the thread should sleep rather than compete.
#[inline]
pub fn give_way<T>(lock: &T, releases: impl Fn() -> u32) -> bool {
    note_collision()
        && spinning_allowed()
        && with_local(|local| judge(&local.spin.pace, address(lock), releases))
}

/// Counts a collision. True if the sample is complete, and [`give_way`] should have its say.
#[inline]
fn note_collision() -> bool {
    with_local(|local| {
        let pace = &local.spin.pace;
        pace.collisions.set(pace.collisions.get().saturating_add(1));
        pace.collisions.get() >= SAMPLE << pace.failures.get()
    })
}

/// The rest of [`give_way`], once a sample is complete.
#[inline(never)]
fn judge(pace: &Pace, lock: usize, releases: impl Fn() -> u32) -> bool {
    let time = now();
    let (age, lead) = (time.wrapping_sub(pace.since.get()), pace.lead.get());
    let allowed = if lead > 0 { VALID } else { CALM * Nanos::from(pace.collisions.get()) };
    if age > allowed || lead == 0 && pace.lock.get() != lock {
        pace.lock.set(lock);
        begin_sample(pace, time, releases());
        return false;
    }
    if pace.lock.get() != lock {
        return false;
    }
    if lead == 0 {
        pace.together.set(rate(steps_between(pace.releases.get(), releases()), age));
        pace.since.set(time);
    }
    // The lead carries over, so that one moment in which the others paused is forgiven.
    let lead =
        (lead + stand_aside(pace, &releases)).min(MAX_LEAD * pace.together.get().max(LEAST_RATE));
    if lead <= 0 {
        pace.failures.set((pace.failures.get() + 1).min(MAX_FAILURES));
        begin_sample(pace, now(), releases());
        return false;
    }
    pace.lead.set(lead);
    pace.failures.set(pace.failures.get().saturating_sub(1));
    pace.streak.set(pace.streak.get() + 1);
    pace.streak.get() >= STREAK && pace.dependent.get() == 0
}
