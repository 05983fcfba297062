//! Bounds how many threads spin on one object, where the object has no count of its waiters that
//! could. The count takes the top bits of a word that only steers policy, so any value is safe.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `SPARE` | The object's own. |
//! | `COUNT` | The threads that have begun to spin since `TICK`, and not stopped. |
//! | `TICK` | The time, in wrapping milliseconds, when a spinner last found company. |
//!
//! The count starts again at each tick, so a spinner that is preempted, killed or left behind by
//! `fork` keeps its place for a millisecond. Just after a tick, twice the limit may spin.

use super::spin;
use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::{self, Nanos};

pub const SPARE: u32 = SPINNER - 1;
const SPINNER: u32 = 1 << 22;
const COUNT: u32 = 0b1_1111 * SPINNER;
const TICK: u32 = !(COUNT | SPARE);

/// A lock serves one thread at a time, and each spinner takes its cache line from the holder.
pub const MAX_FOR_LOCK: u32 = 4;
/// Of these, the policy lets half poll, and the rest only yield.
pub const MAX_FOR_EVENT: u32 = 16;

/// [`spin::for_lock`], unless enough threads are at it.
#[inline]
pub fn for_lock(word: &AtomicU32, acquired: impl FnMut() -> bool) -> bool {
    within_limit(word, MAX_FOR_LOCK, clock::now, |_| spin::for_lock(acquired)).unwrap_or(false)
}

/// [`spin::for_event_among`] the other spinners, unless there are enough of them.
#[inline]
pub fn for_event(
    word: &AtomicU32,
    progress: impl Fn() -> u32,
    happened: impl FnMut() -> bool,
) -> bool {
    // They have no order, so any of them may be served next, and twice as many poll as in a queue.
    let spin = |ahead| spin::for_event_among(ahead / 2, progress, happened);
    within_limit(word, MAX_FOR_EVENT, clock::now, spin).unwrap_or_else(|| {
        spin::forgo_event(MAX_FOR_EVENT);
        false
    })
}

/// Runs `spin` with the number of spinners ahead, if that is below `limit`.
#[inline]
fn within_limit(
    word: &AtomicU32,
    limit: u32,
    now: impl Fn() -> Nanos,
    spin: impl FnOnce(u32) -> bool,
) -> Option<bool> {
    if cfg!(loom) {
        // The models cover both outcomes of a spin already.
        return Some(spin(0));
    }
    let mut joined = 0;
    let join = |mut state: u32| {
        if state & COUNT != 0 {
            let tick = ((now() >> 20) as u32) << TICK.trailing_zeros();
            if state & TICK != tick {
                state = state & SPARE | tick;
            }
        }
        joined = state;
        (state & COUNT < limit * SPINNER).then(|| state + SPINNER)
    };
    word.fetch_update(Relaxed, Relaxed, join).ok()?;
    let succeeded = spin((joined & COUNT) / SPINNER);
    let state = word.load(Relaxed);
    if state & !SPARE == (joined & TICK | SPINNER) {
        // A hand-off to a lone spinner pays for no locked instruction. What this overwrites is a hint.
        word.store(state - SPINNER, Relaxed);
    } else {
        let is_counted = |state| state & TICK == joined & TICK && state & COUNT != 0;
        let _ =
            word.fetch_update(Relaxed, Relaxed, |state| is_counted(state).then(|| state - SPINNER));
    }
    Some(succeeded)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::sys::clock::MILLISECOND;

    /// How many more spinners are let in at `time`, if none leaves before the last has come.
    fn room(word: &AtomicU32, time: Nanos) -> u32 {
        let mut count = 0;
        within_limit(
            word,
            MAX_FOR_LOCK,
            || time,
            |_| {
                count = 1 + room(word, time);
                true
            },
        );
        count
    }

    #[test]
    fn only_so_many_spin_and_they_leave_the_word_as_it_was() {
        let word = AtomicU32::new(SPARE);
        assert_eq!([room(&word, 0), room(&word, 0)], [MAX_FOR_LOCK; 2]);
        assert_eq!(word.load(Relaxed), SPARE);
    }

    #[test]
    fn spinners_that_never_leave_are_forgotten_at_the_next_tick() {
        let word = AtomicU32::new(COUNT | 7);
        assert_eq!([room(&word, 0), room(&word, 2 * MILLISECOND)], [0, MAX_FOR_LOCK]);
        assert_eq!(word.load(Relaxed) & !TICK, 7);
    }
}
