//! The policy that ships. docs/architecture.md says what each part buys.

use super::record::{Budget, attempt};
use crate::arch::{AtomicU64, pause};
use crate::sys::clock::{Deadline, MICROSECOND, MILLISECOND, Nanos, now};
use crate::sys::futex::{self, Futex, Wake};
use crate::sys::hash::spread;
use crate::sys::spinning_allowed;
use crate::sys::thread::{EventRecord, Extra, Hints, with_hints, yield_now};

/// Enough for a few short critical sections.
const LOCK_SPIN: Nanos = 8 * MICROSECOND;
/// Each look at a held lock takes its cache line from the holder, so the gaps double from this.
const LOCK_GAP: Nanos = 800;
/// Enough for a running thread to get through a short piece of work.
const BRIEF_SPIN: Nanos = 2 * MICROSECOND;
/// About a sleep and a wake-up. Two threads that keep waking each other get out of the kernel only
/// if one outlasts the other's wake-up.
const LONG_SPIN: Nanos = 50 * MICROSECOND;
/// A wait for an event that begins this soon after the last continues a run.
const QUICK: Nanos = 400 * MICROSECOND;
/// The run that earns the long spin. A wait that comes late halves it.
const EARNING_RUN: u8 = 8;
const MAX_RUN: u8 = 4 * EARNING_RUN;
/// The kernel's default timer slack adds 50 µs to each of these two.
const NAP: Nanos = 50 * MICROSECOND;
const GRACE: Nanos = 80 * MICROSECOND;
/// No more naps begin after this long.
const NAPPING: Nanos = 450 * MICROSECOND;
/// A thread that waits for a lock again this soon is no rare waiter.
const REGULAR: Nanos = 2 * MILLISECOND;
/// A yield or a nap that takes this long has met a computing thread, or a large timer slack.
const LATE: Nanos = MILLISECOND;
/// About the most that one computing thread makes a yield take.
const TIME_SLICE: Nanos = 4 * MILLISECOND;
/// A spin that takes this long was stopped by a CPU quota, or by a crowd of computing threads. Either
/// way processor time is scarce, and what a spin uses is taken from the program's work.
const THROTTLED: Nanos = 20 * MILLISECOND;

const LATE_YIELDS: Budget =
    Budget { ratio: 20, allowance: 4 * MILLISECOND, worst: 20 * MILLISECOND };
const LATE_NAPS: Budget =
    Budget { ratio: 100, allowance: 4 * MILLISECOND, worst: 100 * MILLISECOND };
const LAPSES: Budget = Budget { ratio: 200, allowance: 2 * GRACE, worst: 100 * MILLISECOND };
const THROTTLES: Budget = Budget { ratio: 100, allowance: 0, worst: 50 * MILLISECOND };

static THROTTLES_PAID_AT: AtomicU64 = AtomicU64::new(0);
static YIELDS_PAID_AT: AtomicU64 = AtomicU64::new(0);
static NAPS_PAID_AT: AtomicU64 = AtomicU64::new(0);

/// The monotonic time, or 0 where the clock is forbidden.
pub fn time() -> Nanos {
    if Extra::Clock.is_allowed() { now() } else { 0 }
}

#[inline]
pub fn may_spin() -> bool {
    spinning_allowed() && Extra::Clock.is_allowed()
}

/// Polls `done` for `span`, at gaps that double from `gap`.
#[inline]
fn poll(start: Nanos, span: Nanos, mut gap: Nanos, mut done: impl FnMut() -> bool) -> bool {
    let mut time = start;
    while time - start < span {
        let next = (time + gap).min(start + span);
        loop {
            pause();
            time = now();
            if time >= next {
                break;
            }
        }
        if done() {
            return true;
        }
        gap *= 2;
    }
    false
}

/// Polls a lock that another thread holds. True as soon as `acquired` is.
pub fn for_lock(acquired: impl FnMut() -> bool) -> bool {
    may_spin()
        && with_hints(|hints| {
            let start = now();
            hints.is_regular.set(hints.lock_at.advance(start) < REGULAR);
            attempt(&hints.lock, || poll(start, LOCK_SPIN, LOCK_GAP, acquired))
        })
}

/// Polls a lock that will be the caller's in a moment, so that it does not idle during a wake-up.
pub fn for_turn(acquired: impl FnMut() -> bool) -> bool {
    may_spin() && poll(now(), LOCK_SPIN, 0, acquired)
}

/// For a waiter that has been overtaken. While a lock is retaken at once, each wake-up would only
/// cost its holder a system call, so the waiter takes a short sleep that asks for none, and more while
/// the lock `is_busy`.
pub fn nap(is_busy: impl Fn() -> bool) {
    if may_spin() {
        with_hints(|hints| {
            let start = now();
            let mut time = start;
            while hints.is_regular.get()
                && time - start < NAPPING
                && (time == start || is_busy())
                && LATE_NAPS.allows(&NAPS_PAID_AT, time)
                && Extra::Timer.attempt(|| futex::pause_for(NAP)).is_some()
            {
                let before = core::mem::replace(&mut time, now());
                if time - before > LATE {
                    LATE_NAPS.charge(&NAPS_PAID_AT, before, time);
                }
            }
            hints.lock_at.set(time);
        });
    }
}

/// Sleeps at a free lock while the waiter for which it is reserved wakes up. `Elapsed` means that the
/// caller should wait no more: the lock `is_unchanged` after that time, or it cannot afford to wait.
pub fn for_claimant(futex: Futex, expected: u32, is_unchanged: impl FnOnce() -> bool) -> Wake {
    with_hints(|hints| {
        let (paid_at, start) = (&hints.lapses_paid_at, time());
        if start == 0 || !LAPSES.allows(paid_at, start) {
            return Wake::Elapsed;
        }
        match Extra::Timer.attempt(|| futex.nap_until(expected, start + GRACE)) {
            Some(Wake::Elapsed) if !is_unchanged() => return Wake::Changed,
            Some(Wake::Elapsed) => LAPSES.charge(paid_at, start, now()),
            Some(wake) => return wake,
            None => {}
        }
        Wake::Elapsed
    })
}

/// Waits a moment for another thread to hand something over. True as soon as `happened` is.
///
/// A brief poll is harmless, and pays if that thread is running. Yielding also pays if it wants our
/// processor. But beside a computing thread a yield costs a time slice, a deadline thread loses its
/// period, and a signal gives no `EINTR`. So a thread earns it, by a run of waits in quick succession.
#[inline]
pub fn for_event(deadline: Option<Deadline>, happened: impl FnMut() -> bool) -> bool {
    with_hints(|hints| await_event(hints, &hints.events, deadline, happened))
}

/// [`for_event`], for the program's own futex word at `address`. Some are woken without a change, so
/// each has a record of its own.
#[inline]
pub fn for_word(address: usize, deadline: Option<Deadline>, has_changed: impl FnMut() -> bool) {
    with_hints(|hints| {
        let words = &hints.words;
        let record = &words[(spread(address as u64) >> (u64::BITS - words.len().ilog2())) as usize];
        await_event(hints, record, deadline, has_changed);
    });
}

#[inline]
fn await_event(
    hints: &Hints,
    record: &EventRecord,
    deadline: Option<Deadline>,
    mut happened: impl FnMut() -> bool,
) -> bool {
    if !may_spin() {
        return false;
    }
    let time_left = deadline.map_or(Nanos::MAX, Deadline::remaining);
    if time_left < 2 * LONG_SPIN {
        return false;
    }
    let start = now();
    let (is_quick, run) = (hints.event_at.advance(start) < QUICK, hints.run.get());
    hints.run.set(if is_quick { (run + 1).min(MAX_RUN) } else { run / 2 });
    attempt(&record.brief, || poll(start, BRIEF_SPIN, 0, &mut happened))
        || is_quick
            && run >= EARNING_RUN
            && THROTTLES.allows(&THROTTLES_PAID_AT, start)
            && attempt(&record.long, || {
                let (has_happened, end) = (yield_until(time_left, happened), now());
                if end - start > THROTTLED {
                    THROTTLES.charge(&THROTTLES_PAID_AT, start, end);
                }
                has_happened
            })
}

/// The long spin. It only polls while yields are forbidden, have been slow, or could outlast the
/// `time_left`.
fn yield_until(time_left: Nanos, mut happened: impl FnMut() -> bool) -> bool {
    let start = now();
    if time_left < TIME_SLICE
        || !Extra::Yield.is_allowed()
        || !LATE_YIELDS.allows(&YIELDS_PAID_AT, start)
    {
        return poll(start, LONG_SPIN / 2, 0, happened);
    }
    let mut time = start;
    while time - start < LONG_SPIN {
        yield_now();
        let before = core::mem::replace(&mut time, now());
        if time - before > LATE {
            LATE_YIELDS.charge(&YIELDS_PAID_AT, before, time);
        }
        if happened() {
            return true;
        }
    }
    false
}

/// Whether so many `reads` of an rwlock since its last write repay a writer's look at so many `slots`.
#[inline]
pub fn likes_bias(reads: u32, slots: u64) -> bool {
    u64::from(reads) >= 8 + slots
}
