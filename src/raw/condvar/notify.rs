//! Signal and broadcast: serve tickets, and wake their sleepers or move them to the mutex's porch.

use super::{ASLEEP, BROADCAST, Condvar, serve, waiting};
use crate::arch::Ordering::Relaxed;
use crate::sys::futex::ALL;

impl Condvar {
    /// Releases at least one waiter. False if there was none.
    #[inline]
    pub fn signal(&self) -> bool {
        // The mutex orders a waiter's ticket before any signal that must reach it.
        waiting(self.state.load(Relaxed)) > 0 && self.release(1) > 0
    }

    /// Releases every waiter, and returns about how many there were.
    #[inline]
    pub fn broadcast(&self) -> u32 {
        if waiting(self.state.load(Relaxed)) > 0 { self.release(ALL) } else { 0 }
    }

    #[inline(never)]
    fn release(&self, count: u32) -> u32 {
        if !self.lineage().is_current() {
            return 0;
        }
        let spinners =
            |state| (waiting(state) > 0 && state & ASLEEP == 0).then(|| serve(state, count));
        let state = match self.state.fetch_update(Relaxed, Relaxed, spinners) {
            Err(state) if waiting(state) > 0 => self.release_sleepers(count),
            Ok(state) | Err(state) => state,
        };
        waiting(state).min(count)
    }

    /// Returns the state before the tickets were served.
    #[cold]
    fn release_sleepers(&self, count: u32) -> u64 {
        let futex = self.futex();
        let serve_tickets = || {
            let next = |state| Some(serve(state, count));
            let (Ok(state) | Err(state)) = self.state.fetch_update(Relaxed, Relaxed, next);
            state
        };
        let moved = self.sleepers.with_mutex(|mutex, any_timed| {
            // A waiter that timed out on the porch could not tell that it had taken the signal.
            if count == 1 && (any_timed || !mutex.is_porch_watched()) {
                return None;
            }
            if count == ALL {
                self.broadcasts.fetch_add(BROADCAST, Relaxed);
            }
            let state = serve_tickets();
            let moved = if state & ASLEEP == 0 { 0 } else { futex.requeue(mutex.porch(), count) };
            Some((state, (moved > 0 && mutex.admit(moved)).then(|| mutex.porch())))
        });
        if let Some((state, porch)) = moved {
            if let Some(porch) = porch {
                porch.wake(1);
            }
            return state;
        }
        let state = serve_tickets();
        if state & ASLEEP != 0 {
            futex.wake(count);
        }
        state
    }
}
