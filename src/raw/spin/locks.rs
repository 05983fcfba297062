//! Waiting for a lock. It never yields: the holder may be running, and then nothing is gained.

use super::Contest;
use super::census::{census_for, within_limit};
use super::poll::{BRIEF, LAST_GAP, WAKE_UP, pause_until, poll, poll_patiently, steps_between};
use super::score::{Outcome, attempt, attempt_warily};
use crate::arch::AtomicU32;
use crate::sys::clock::{MICROSECOND, MILLISECOND, Nanos, now};
use crate::sys::spinning_allowed;
use crate::sys::thread::with_local;

/// Enough for a short critical section, with a few other spinners ahead.
const SHORT_HOLD: Nanos = 8 * MICROSECOND;
/// The first gap between looks at a held lock, each of which takes its cache line from the holder.
const FIRST_GAP: Nanos = 50;
/// Most spins end sooner than this, and so need not fetch a line of the census table.
const UNCOUNTED: Nanos = 500;
/// A lock serves one thread at a time, and each spinner takes its cache line from the holder.
const MAX_SPINNERS: u32 = 4;
/// A thread that waits again this soon is no rare waiter.
const REGULAR: Nanos = 2 * MILLISECOND;
/// A lock that others take this often during one spin has enough threads to keep it busy.
const CROWD_RELEASES: u32 = 2;
/// The looks that tell how much of the time a lock is held.
const SAMPLES: u32 = 8;
/// A lock that is released this often spends most of its time moving, if processors share it.
const HOT: Nanos = MICROSECOND;
/// About what it takes to move a cache line to another processor and back.
const HESITATION: Nanos = 120;
/// Longer than a store takes to get its cache line, even from another socket.
const SETTLING: Nanos = 700;
/// How long a thread takes to forgive a reservation that cost it up to 200 µs in vain, so that those
/// take 1% of its time at most. It ignores reservations while it has more than one to forgive.
const GRUDGE: Nanos = 20 * MILLISECOND;

/// [`poll`], but only for a moment if the `lock` has enough spinners.
#[inline]
fn poll_if_few<T>(
    lock: &T,
    start: Nanos,
    budget: Nanos,
    mut done: impl FnMut() -> bool,
) -> Outcome {
    match poll(start, UNCOUNTED, FIRST_GAP, &mut done) {
        Outcome::Failed if spinning_allowed() => {
            let go_on = |_| poll(start, budget, LAST_GAP, done);
            within_limit(census_for(lock), MAX_SPINNERS, now, go_on).unwrap_or(Outcome::Failed)
        }
        outcome => outcome,
    }
}

/// Polls a lock that is only ever held for a moment, whatever the thread's score.
pub fn for_guard<T>(lock: &T, acquired: impl FnMut() -> bool) -> bool {
    poll_if_few(lock, now(), BRIEF, acquired) != Outcome::Failed
}

/// Polls a lock that another thread holds. True as soon as `acquired` is.
pub fn for_lock<T>(lock: &T, acquired: impl FnMut() -> bool) -> bool {
    for_busy_lock(lock, || 0, acquired) == Contest::Won
}

/// [`for_lock`], where the lock has a `census` of its own. That is cheap to join, so every spin does.
pub fn for_lock_in(census: &AtomicU32, acquired: impl FnMut() -> bool) -> bool {
    let spin = || poll(now(), SHORT_HOLD, FIRST_GAP, acquired);
    let try_spin = |_| with_local(|local| attempt(&local.spin.lock, spin));
    within_limit(census, MAX_SPINNERS, now, try_spin).unwrap_or(false)
}

/// [`for_lock`], where `progress` counts the lock's releases.
pub fn for_busy_lock<T>(
    lock: &T,
    progress: impl Fn() -> u32,
    acquired: impl FnMut() -> bool,
) -> Contest {
    with_local(|local| {
        let (history, mut contest) = (&local.spin, Contest::Lost);
        attempt(&history.lock, || {
            let (start, before) = (now(), progress());
            let outcome = poll_if_few(lock, start, SHORT_HOLD, acquired);
            if outcome != Outcome::Failed {
                contest = Contest::Won;
                note_wait_ended(start);
            } else if steps_between(before, progress()) >= CROWD_RELEASES {
                contest = Contest::Surplus;
                // Finding that out is worth the spin.
                return Outcome::Paid;
            }
            outcome
        });
        contest
    })
}

/// Whether the thread's last wait for a lock ended shortly before `time`.
pub fn is_regular(time: Nanos) -> bool {
    with_local(|local| time - local.spin.lock_wait_ended_at.get() < REGULAR)
}

pub fn note_wait_ended(time: Nanos) {
    with_local(|local| local.spin.lock_wait_ended_at.set(time));
}

/// Whether one more thread would add nothing to a lock: it is held at least half of the time, or is
/// released so often that cache misses would be the main cost.
pub fn is_saturated(progress: impl Fn() -> u32, is_held: impl Fn() -> bool) -> bool {
    if !spinning_allowed() {
        return false;
    }
    let (before, start) = (progress(), now());
    let (mut time, mut held) = (start, 0);
    for _ in 0..SAMPLES {
        time = pause_until(time + LAST_GAP);
        held += u32::from(is_held());
    }
    let releases = Nanos::from(steps_between(before, progress()));
    2 * held >= SAMPLES || releases * HOT >= time - start
}

/// Makes a `demand` for a lock, and polls it for as long as it would idle while this thread woke up.
pub fn for_hand_off(demand: impl FnOnce(), acquired: impl FnMut() -> bool) -> bool {
    let spin = || {
        demand();
        poll_patiently(WAKE_UP, FIRST_GAP, acquired)
    };
    spinning_allowed() && with_local(|local| attempt(&local.spin.hand_off, spin))
}

/// Runs `nap`, which says whether the lock stayed in use meanwhile, unless it has seldom said so.
pub fn try_napping(nap: impl FnOnce() -> bool) {
    with_local(|local| attempt_warily(&local.spin.nap, || Outcome::of(nap(), 0)));
}

/// Whether the thread should sleep for a moment rather than take a lock that is kept for another.
pub fn honours_reservations() -> bool {
    with_local(|local| local.spin.forgives_at.get() <= now() + GRUDGE)
}

pub fn note_unclaimed_reservation() {
    with_local(|local| local.spin.forgives_at.update(|time| time.max(now()) + GRUDGE));
}

/// Keeps off a lock's cache line for a moment. False if spinning is off.
pub fn hesitate() -> bool {
    if spinning_allowed() {
        pause_until(now() + HESITATION);
    }
    spinning_allowed()
}

/// Gives a plain store that is under way the time to show, which saves a timeout.
pub fn settle() {
    pause_until(now() + SETTLING);
}
