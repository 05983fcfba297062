//! The waiter's side: draw a ticket, spin, sleep, and leave.

use super::{ASLEEP, Condvar, DESTROYING, WAITER, WaitMutex, serve, served, waiting};
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Deadline, MICROSECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope, Wake};

/// A wait with less time left goes straight to sleep, as a spin could overrun it.
const TIME_TO_SPIN: Nanos = 100 * MICROSECOND;

/// A waiter's place.
struct Ticket {
    number: u32,
    /// `served` when the ticket was last known to be waiting.
    seen: u32,
}

impl Ticket {
    fn is_released(&mut self, state: u64) -> bool {
        let is_served = self.number.wrapping_sub(served(state)) >= waiting(state);
        if is_served || state & ASLEEP != 0 && served(state) != self.seen {
            return true;
        }
        self.seen = served(state);
        false
    }
}

impl Condvar {
    /// Unlocks `mutex`, waits, and relocks it, also before a cancelled thread's handlers run.
    /// Fails with `ETIMEDOUT` or with the mutex's error. It may return without a signal.
    pub fn wait(
        &self,
        mutex: &impl WaitMutex,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        cancel.test();
        self.generation.adopt(|| {
            self.state.store(0, Relaxed);
            self.inside.store(0, Relaxed);
        });
        self.marks.note_waiter();
        self.inside.fetch_add(1, Relaxed);
        // Release pairs with the acquire in `retire_spare_tickets`, which must see us inside.
        let drawn = self.state.fetch_add(WAITER, Release);
        let number = served(drawn).wrapping_add(waiting(drawn));
        let mut ticket = Ticket { number, seen: served(drawn) };
        if let Err(error) = mutex.unlock() {
            self.abandon();
            return Err(error);
        }

        let has_time = deadline.is_none_or(|deadline| deadline.remaining() > TIME_TO_SPIN);
        let spins = drawn & ASLEEP == 0 && has_time;
        if !spins {
            spin::forgo_event(waiting(drawn));
        }
        let is_released = spins && self.spin(&mut ticket, mutex)
            || !self.stop_spinning(&mut ticket, served(drawn));
        let result =
            if is_released { Ok(()) } else { self.sleep(ticket.seen, mutex, deadline, cancel) };
        self.leave();
        mutex.relock().and(result)
    }

    /// True if the ticket was released.
    fn spin(&self, ticket: &mut Ticket, mutex: &impl WaitMutex) -> bool {
        let (ahead, mut released) = (ticket.number.wrapping_sub(ticket.seen), false);
        let is_over = || {
            let state = self.state.load(Relaxed);
            released = ticket.is_released(state);
            released || state & ASLEEP != 0
        };
        spin::for_event_among(ahead, || mutex.progress(), is_over);
        released
    }

    /// True if the waiter must sleep. `first` is what `served` was when it drew its ticket.
    fn stop_spinning(&self, ticket: &mut Ticket, first: u32) -> bool {
        let mut sleeps = false;
        let _ = self.state.fetch_update(Relaxed, Relaxed, |state| {
            sleeps = false;
            if ticket.is_released(state) {
                return None;
            }
            // A signal since then may be with a waiter that will not run again.
            sleeps = served(state) == first || self.inside() <= waiting(state);
            if sleeps {
                return Some(state | ASLEEP);
            }
            // Under `ASLEEP`, the tickets before this one may be sleepers'. `leave` retires it.
            let place = ticket.number.wrapping_sub(served(state));
            (state & ASLEEP == 0).then(|| serve(state, place + 1))
        });
        sleeps
    }

    fn sleep(
        &self,
        seen: u32,
        mutex: &impl WaitMutex,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        let cancelled = || {
            self.abandon();
            let _ = mutex.relock();
        };
        let wake = cancel.guard(&cancelled, || {
            loop {
                match self.futex().wait_or_cancel(seen, deadline, cancel) {
                    Wake::Interrupted => {}
                    wake => break wake,
                }
            }
        });
        if wake == Wake::Woken && self.inside() > 1 && served(self.state.load(Relaxed)) == seen {
            // The wake-up is older than our wait, and only our priority got it for us.
            self.broadcast();
        }
        if wake == Wake::TimedOut { Err(libc::ETIMEDOUT) } else { Ok(()) }
    }

    fn inside(&self) -> u32 {
        self.inside.load(Relaxed) & !DESTROYING
    }

    /// Leaves without using a signal. One may have been taken, so everyone looks again.
    #[cold]
    fn abandon(&self) {
        self.broadcast();
        self.leave();
    }

    /// The waiter's last access.
    fn leave(&self) {
        self.retire_spare_tickets();
        let futex = Futex::new(&self.inside, Scope::Private);
        // Release pairs with the acquire in `destroy`.
        if self.inside.fetch_sub(1, Release) == DESTROYING | 1 {
            futex.wake(ALL);
        }
    }

    /// Serves the tickets of waiters that left without a signal of their own.
    fn retire_spare_tickets(&self) {
        // The acquires pair with the release in `wait`.
        let _ = self.state.fetch_update(AcqRel, Acquire, |state| {
            let others = self.inside() - 1;
            let spare = waiting(state).saturating_sub(others);
            (state & ASLEEP != 0 && spare > 0).then(|| serve(state, spare))
        });
    }
}
