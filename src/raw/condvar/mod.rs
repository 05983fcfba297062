//! The process-private condition variable.
//!
//! | Bits of `state` | Meaning |
//! |---|---|
//! | 0–31, `served` | Tickets served so far. This half is the futex, and may wrap. |
//! | 32, `ASLEEP` | A waiter has stopped spinning. Cleared when no ticket is left. |
//! | 33–63, `waiting` | Tickets not yet served. Never too low; too high costs a wake-up. |
//!
//! A waiter draws the next ticket before it unlocks the mutex, and a signal serves the oldest.
//!
//! - Without `ASLEEP`, every waiter spins, and leaves when its own ticket is served. No system call
//!   is made.
//! - With `ASLEEP`, tickets are only a count. A signal wakes the sleeper that the kernel picks, by
//!   priority and then by age, and releases every waiter that is not asleep yet. So a waiter that
//!   times out has taken no signal that another one needed.
//!
//! While the mutex is held, and on every broadcast, sleepers are not woken but moved to the mutex's
//! porch, from where each unlock wakes one. `sleepers` keeps track of which mutex that is.
//!
//! Waiters count themselves in `inside` while they use the object, and `destroy` waits for them.
//! No waiter starves, except behind threads of a higher real-time priority.

mod sleepers;

use self::sleepers::Sleepers;
use super::lineage::Lineage;
use super::mutex::Mutex;
use super::spin;
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline, MILLISECOND};
use crate::sys::futex::{ALL, Futex, Scope, Wake};

const ASLEEP: u64 = 1 << 32;
const WAITER: u64 = 1 << 33;

/// In `inside`: `destroy` sleeps until the count below this bit is 0.
const DESTROYING: u32 = 1 << 31;

/// In `broadcasts`: the clock of timed waits. The count is above it.
const MONOTONIC: u32 = 2;
const BROADCAST: u32 = 4;

fn served(state: u64) -> u32 {
    state as u32
}

fn waiting(state: u64) -> u32 {
    (state / WAITER) as u32
}

/// The state after serving up to `count` tickets.
fn serve(state: u64, count: u32) -> u64 {
    let count = count.min(waiting(state));
    let left = u64::from(waiting(state) - count);
    let asleep = if left == 0 { 0 } else { state & ASLEEP };
    (left * WAITER) | asleep | u64::from(served(state).wrapping_add(count))
}

/// A mutex that a condvar can wait with.
pub trait WaitMutex {
    fn unlock(&self) -> Result<(), Errno>;
    fn relock(&self) -> Result<(), Errno>;
    /// The [`Mutex`] that `unlock` is about to release through `unlock_to_wait`, if any.
    fn with_porch(&self) -> Option<&Mutex> {
        None
    }
}

impl WaitMutex for Mutex {
    fn unlock(&self) -> Result<(), Errno> {
        self.unlock_to_wait();
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.lock();
        Ok(())
    }

    fn with_porch(&self) -> Option<&Mutex> {
        Some(self)
    }
}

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

/// All-zero bytes are a condvar on the real-time clock.
///
/// The words at offsets 28 and 36 stay even: that is where glibc's versions mark a process-shared
/// condvar. It has 40 bytes, since some of glibc's initializers set no more.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Condvar {
    state: AtomicU64,
    sleepers: Sleepers,
    inside: AtomicU32,
    broadcasts: AtomicU32,
}

impl Condvar {
    const_fn! {
        pub fn new(clock: Clock) -> Self {
            Self {
                state: AtomicU64::new(0),
                sleepers: Sleepers::new(),
                broadcasts: AtomicU32::new(if matches!(clock, Clock::Monotonic) { MONOTONIC } else { 0 }),
                inside: AtomicU32::new(0),
            }
        }
    }

    /// A condvar one signal before its counters wrap.
    #[cfg(loom)]
    pub fn worn() -> Self {
        let broadcasts = AtomicU32::new(BROADCAST.wrapping_neg());
        Self { state: AtomicU64::new(u32::MAX.into()), broadcasts, ..Self::default() }
    }

    pub fn clock(&self) -> Clock {
        if self.broadcasts.load(Relaxed) & MONOTONIC == 0 {
            Clock::Realtime
        } else {
            Clock::Monotonic
        }
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private)
    }

    fn lineage(&self) -> &Lineage {
        &self.sleepers.lineage
    }

    /// Unlocks `mutex`, waits, and relocks it, also before a cancelled thread's handlers run.
    /// Fails with `ETIMEDOUT` or with the mutex's error. It may return without a signal.
    pub fn wait(
        &self,
        mutex: &impl WaitMutex,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        cancel.test();
        self.lineage().adopt(|| {
            self.state.store(0, Relaxed);
            self.inside.store(0, Relaxed);
            self.sleepers.reset();
        });
        let porch = mutex.with_porch();
        self.inside.fetch_add(1, Relaxed);
        // Release pairs with the acquire in `retire_spare_tickets`, which must see us inside.
        let drawn = self.state.fetch_add(WAITER, Release);
        let number = served(drawn).wrapping_add(waiting(drawn));
        let mut ticket = Ticket { number, seen: served(drawn) };
        if let Err(error) = mutex.unlock() {
            self.abandon();
            return Err(error);
        }

        let has_time = deadline.is_none_or(|deadline| deadline.remaining() > MILLISECOND / 10);
        let mut released = false;
        if drawn & ASLEEP == 0 && has_time {
            spin::for_event_among(
                || porch.map_or(0, Mutex::releases),
                || {
                    let state = self.state.load(Relaxed);
                    released = ticket.is_released(state);
                    released || state & ASLEEP != 0
                },
            );
        }
        let stop_spinning = |state| (!ticket.is_released(state)).then_some(state | ASLEEP);
        let sleeps = !released && self.state.fetch_update(Relaxed, Relaxed, stop_spinning).is_ok();
        let result =
            if sleeps { self.sleep(ticket.seen, mutex, porch, deadline, cancel) } else { Ok(()) };
        self.leave();
        mutex.relock()?;
        if let Some(mutex) = porch.filter(|_| sleeps) {
            mutex.open_porch();
        }
        result
    }

    fn sleep(
        &self,
        seen: u32,
        mutex: &impl WaitMutex,
        porch: Option<&Mutex>,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        let broadcasts = self.broadcasts.load(Relaxed);
        self.sleepers.add(porch, deadline.is_some());
        let cancelled = || {
            self.sleepers.remove(deadline.is_some());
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
        let alone = self.sleepers.remove(deadline.is_some());
        if wake == Wake::Woken && !alone && served(self.state.load(Relaxed)) == seen {
            // The wake-up is older than our wait, and only our priority got it for us.
            self.broadcast();
        }
        // A deadline may pass on the porch, after a broadcast that came in time.
        let timed_out = wake == Wake::TimedOut && self.broadcasts.load(Relaxed) == broadcasts;
        if timed_out { Err(libc::ETIMEDOUT) } else { Ok(()) }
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
            let others = (self.inside.load(Relaxed) & !DESTROYING) - 1;
            let spare = waiting(state).saturating_sub(others);
            (state & ASLEEP != 0 && spare > 0).then(|| serve(state, spare))
        });
    }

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

    /// Returns once every released waiter has let go of the object. The mutex may be held.
    pub fn destroy(&self) {
        // The acquires pair with the release in `leave`.
        if self.inside.load(Acquire) == 0 || !self.lineage().is_current() {
            return;
        }
        self.sleepers.clear_porch();
        let mut inside = self.inside.fetch_or(DESTROYING, Acquire) | DESTROYING;
        while inside != DESTROYING {
            Futex::new(&self.inside, Scope::Private).wait(inside, None);
            inside = self.inside.load(Acquire);
        }
        self.inside.store(0, Relaxed);
    }
}
