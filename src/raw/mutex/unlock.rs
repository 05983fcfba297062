//! The holder's side: releasing the mutex, and waking or granting to the line.

use core::hint::cold_path;

use super::state::*;
use super::{Mutex, PATIENCE};
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::spin;
use crate::sys::clock::{MILLISECOND, Nanos};
use crate::sys::futex::ALL;

/// While the first in line is on its way, every so many unlocks look at the clock, and go back to
/// plain stores.
const CLOCK_PERIOD: u32 = if cfg!(loom) { 2 } else { 64 };
/// Every so many unlocks, a mutex with nobody in line goes back to plain stores.
const FENCE_PERIOD: u32 = 1024;
/// How long newcomers may overtake a waiter that has been woken, and has no processor yet. This is
/// over a time slice: on a loaded machine, earlier grants leave the lock idle for a third of the time.
const LATE: Nanos = 5 * MILLISECOND;

impl Mutex {
    /// Any thread may unlock. Unlocking a free mutex does nothing.
    #[inline(always)]
    pub fn unlock(&self) {
        if !self.unlock_quietly() {
            self.unlock_and_wake();
        }
    }

    /// The first half of [`unlock`](Self::unlock). False if a waiter needs attention.
    #[inline(always)]
    pub fn unlock_quietly(&self) -> bool {
        self.try_release(false)
    }

    /// The second half of [`unlock`](Self::unlock), for when the first has failed.
    #[inline(always)]
    pub fn unlock_and_wake(&self) {
        self.release_to_line(false);
    }

    /// Unlocks on the way into a condvar wait, after which [`admit`](Self::admit) may be used.
    #[inline]
    pub fn unlock_to_wait(&self) {
        self.adopt();
        if !self.try_release(true) {
            self.release_to_line(true);
        }
    }

    /// One attempt to unlock, which fails if a waiter needs anything.
    #[inline(always)]
    fn try_release(&self, rouse: bool) -> bool {
        // A load that took in the top byte would stall behind the instruction that set it.
        let (flags, count) = (self.state.load_low_half(), self.releases().wrapping_add(1));
        self.releases.store(count, Relaxed);
        // The release below pairs with the acquire of whoever takes the lock next.
        if flags & (FENCED | HEIR | QUEUED | PORCH) != 0 {
            if flags & (DEMAND | PORCH | GRANTED) != 0 || needs_wake(flags, rouse) {
                return false;
            }
            if count.is_multiple_of(CLOCK_PERIOD) && flags & (HEIR | CALLED) != 0 {
                cold_path();
                if flags & FENCED != 0 || !spin::skips_look() {
                    return false;
                }
            }
            if flags & FENCED != 0 {
                return self.try_release_fenced(flags, count);
            }
        }
        self.state.store_top_byte(0, Release);
        true
    }

    #[inline(always)]
    fn try_release_fenced(&self, flags: u64, count: u32) -> bool {
        let counted = if flags & QUEUED == 0 { 0 } else { self.state.load(Relaxed) & SLEEPERS };
        let calm = count.is_multiple_of(FENCE_PERIOD) && !has_line(flags);
        let next = counted | if calm { flags & !FENCED } else { flags };
        // Release as in `try_release`.
        self.state.compare_exchange(LOCKED | counted | flags, next, Release, Relaxed).is_ok()
    }

    #[cold]
    fn release_to_line(&self, rouse: bool) {
        self.adopt();
        let (line, porch) = (self.line(), self.porch());
        let mut state = self.state.load(Relaxed);
        let (mut from_porch, mut more_on_porch, mut age) = (false, 0, None);
        let woken = loop {
            if !is_held(state) {
                return;
            }
            if state & PORCH != 0 && !from_porch {
                // Acquire pairs with the release in `admit`, so the count below includes its part.
                state = self.state.fetch_and(!PORCH, Acquire) & !PORCH;
                more_on_porch = if self.leave_porch() > 1 { PORCH } else { 0 };
                from_porch = true;
            }
            let is_wanted = has_line(state) && state & LAPSED == 0;
            // A thread that is on its way usually speaks for itself, unless it lacks a processor.
            let patience = if needs_wake(state, rouse) { PATIENCE } else { LATE };
            let grants = state & DEMAND != 0
                || is_wanted && *age.get_or_insert_with(|| self.line_age()) >= patience;
            let (mut next, woken) = match needs_wake(state, rouse || grants) {
                false => (state, None),
                // An overruled heir may still be in the bed, ahead of the real one.
                true if state & HEIR != 0 => {
                    (state & !(HEIR_ASLEEP | NAPPING), Some((self.bed(state), ALL)))
                }
                true => (next_turn(state), Some((line, 1))),
            };
            if woken.is_some() || from_porch {
                next |= FENCED;
            } else if !grants
                && state & (HEIR | CALLED) != 0
                && self.releases().is_multiple_of(CLOCK_PERIOD)
            {
                next &= !FENCED;
                spin::note_look();
            }
            if grants {
                self.note_line_moved();
                next |= GRANTED;
            } else {
                next &= !LOCKED;
            }
            // Release pairs with the acquire of whoever takes the lock next.
            match self.state.compare_exchange(state, next | more_on_porch, Release, Relaxed) {
                Ok(_) => break woken,
                Err(found) => state = found,
            }
        };
        if let Some((futex, count)) = woken {
            futex.wake(count);
        }
        if from_porch {
            porch.wake(1);
        }
    }
}
