//! Bounds how many threads spin on one object, where the object has no count of its waiters that
//! could. A *census* takes the top bits of a word that only steers policy, so any value is safe.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `SPARE` | The object's own. |
//! | `COUNT` | The threads that have begun to spin since `TICK`, and not stopped. |
//! | `TICK` | The time, in wrapping milliseconds, when a spinner last found company. |
//!
//! The count starts again at each tick, so a spinner that is preempted, killed or left behind by
//! `fork` keeps its place for a millisecond. Just after a tick, twice the limit may spin.

use super::SPARE;
use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::Nanos;
use crate::sys::hash::digest;

const SPINNER: u32 = SPARE + 1;
const COUNT: u32 = 0b1_1111 * SPINNER;
const TICK: u32 = !(COUNT | SPARE);

#[repr(align(64))]
struct Line(AtomicU32);

/// A census for a lock that has no room for one. Locks that get the same one share its limit.
#[inline]
pub(super) fn census_for<T>(lock: &T) -> &'static AtomicU32 {
    static TABLE: [Line; 32] = [const { Line(AtomicU32::new(0)) }; 32];
    let digest = digest(core::ptr::from_ref(lock).addr() as u64);
    &TABLE[(digest >> (u32::BITS - TABLE.len().ilog2())) as usize].0
}

/// Runs `spin` with the number of spinners ahead, if that is below `limit`.
#[inline]
pub(super) fn within_limit<R>(
    word: &AtomicU32,
    limit: u32,
    now: impl Fn() -> Nanos,
    spin: impl FnOnce(u32) -> R,
) -> Option<R> {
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
    let result = spin((joined & COUNT) / SPINNER);
    let state = word.load(Relaxed);
    if state & !SPARE == (joined & TICK | SPINNER) {
        // A hand-off to a lone spinner pays for no locked instruction. What this overwrites is a hint.
        word.store(state - SPINNER, Relaxed);
    } else {
        let is_counted = |state| state & TICK == joined & TICK && state & COUNT != 0;
        let _ =
            word.fetch_update(Relaxed, Relaxed, |state| is_counted(state).then(|| state - SPINNER));
    }
    Some(result)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::clock::MILLISECOND;

    const LIMIT: u32 = 4;

    /// How many more spinners are let in at `time`, if none leaves before the last has come.
    fn room(word: &AtomicU32, time: Nanos) -> u32 {
        let mut count = 0;
        within_limit(
            word,
            LIMIT,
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
        assert_eq!([room(&word, 0), room(&word, 0)], [LIMIT; 2]);
        assert_eq!(word.load(Relaxed), SPARE);
    }

    #[test]
    fn spinners_that_never_leave_are_forgotten_at_the_next_tick() {
        let word = AtomicU32::new(COUNT | 7);
        assert_eq!([room(&word, 0), room(&word, 2 * MILLISECOND)], [0, LIMIT]);
        assert_eq!(word.load(Relaxed) & !TICK, 7);
    }
}
