//! The barrier, in the 32 bytes of glibc's.
//!
//! | Field | Bits | Meaning |
//! |---|---|---|
//! | `state` | 0 | `WATCHED`: a waiter of this round may be asleep on the low half. |
//! | | 1–31 | Rounds completed. It wraps. |
//! | | 32–63 | Arrivals in this round, always fewer than `count`. |
//! | `departures` | 0 | `WATCHED`: a destroyer may be asleep. |
//! | | 1–31 | Waiters that have left. It wraps with the rounds. |
//!
//! The arrival that fills a round starts the next in the same write, its last access. Any number of
//! threads may share a barrier: each `count` arrivals form a round. The others of a round still have
//! to read `state`, so each counts its departure, and [`Barrier::retire`] waits for all of those.
//!
//! In a forked child, the parent's waiters still count as arrivals, as on glibc, but nobody waits
//! for them to leave. Nobody can starve.

use super::fork_generation::ForkGeneration;
use super::spin;
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::Errno;
use crate::sys::futex::{ALL, Futex, Scope};

const WATCHED: u32 = 1;
/// One round, or one departure.
const STEP: u32 = 2;
const ARRIVAL: u64 = 1 << 32;
/// At most this many waiters of a round spin: the last to arrive, whose wait is shortest.
const SPINNERS: u32 = 16;

fn round(state: u64) -> u32 {
    state as u32 & !WATCHED
}

fn arrivals(state: u64) -> u32 {
    (state / ARRIVAL) as u32
}

#[derive(Debug)]
#[repr(C)]
pub struct Barrier {
    state: AtomicU64,
    count: u32,
    shared: u32,
    departures: AtomicU32,
    generation: ForkGeneration,
}

// Where glibc's barriers say that they are shared.
#[cfg(not(loom))]
const _: () = assert!(core::mem::offset_of!(Barrier, shared) == 12);

impl Barrier {
    /// The greatest count, as in glibc.
    pub const MAX_COUNT: u32 = i32::MAX as u32 - 1;

    const_fn! {
        /// `count` must be from 1 to [`MAX_COUNT`](Self::MAX_COUNT).
        pub fn new(count: u32, scope: Scope) -> Self {
            assert!(matches!(count, 1..=Self::MAX_COUNT), "a barrier's count is 1 to 2^31 - 2");
            Self {
                state: AtomicU64::new(0),
                count,
                shared: matches!(scope, Scope::Shared) as u32,
                departures: AtomicU32::new(0),
                generation: ForkGeneration::new(),
            }
        }
    }

    /// [`new`](Self::new), failing with `EINVAL` on a bad count.
    pub fn checked(count: u32, scope: Scope) -> Result<Self, Errno> {
        (1..=Self::MAX_COUNT).contains(&count).then(|| Self::new(count, scope)).ok_or(libc::EINVAL)
    }

    /// Moves an idle barrier to the round before its counters wrap.
    #[cfg(loom)]
    pub fn age(&self) {
        let state = u64::from(STEP.wrapping_neg());
        self.state.store(state, Relaxed);
        self.departures.store(self.departures_due(state), Relaxed);
    }

    /// Also right for a barrier that glibc initialized.
    pub fn is_shared(&self) -> bool {
        self.shared != 0
    }

    fn scope(&self) -> Scope {
        if self.is_shared() { Scope::Shared } else { Scope::Private }
    }

    /// What `departures` will be once every thread that has arrived has left.
    fn departures_due(&self, state: u64) -> u32 {
        round(state).wrapping_mul(self.count - 1).wrapping_add(arrivals(state) * STEP)
    }

    fn forget_ancestors(&self) {
        let forget =
            || self.departures.store(self.departures_due(self.state.load(Relaxed)), Relaxed);
        if !self.is_shared() {
            self.generation.adopt(forget);
        }
    }

    /// Waits for the round to fill. True for the thread that fills it.
    pub fn wait(&self) -> bool {
        self.forget_ancestors();
        let (count, futex) = (self.count, Futex::low_half(&self.state, self.scope()));
        let missing = |state| count - 1 - arrivals(state);
        let arrive = |state| match missing(state) {
            0 => Some(round(state).wrapping_add(STEP).into()),
            _ => Some(state + ARRIVAL),
        };
        // AcqRel pairs with the other arrivals, and the last one with the acquires below.
        let (Ok(found) | Err(found)) = self.state.fetch_update(AcqRel, Relaxed, arrive);
        if missing(found) == 0 {
            if found as u32 & WATCHED != 0 {
                futex.wake(ALL);
            }
            return true;
        }

        let is_over = |state| round(state) != round(found);
        // Each acquire pairs with the release of the arrival that fills the round.
        if missing(found) > SPINNERS || !spin::for_event(None, || is_over(self.state.load(Acquire)))
        {
            let watch = |state| (!is_over(state)).then_some(state | u64::from(WATCHED));
            while self.state.fetch_update(Acquire, Acquire, watch).is_ok() {
                futex.wait(round(found) | WATCHED, None);
            }
        }
        let destroyer = Futex::new(&self.departures, self.scope());
        // Release pairs with the acquires in `retire`.
        if self.departures.fetch_add(STEP, Release) & WATCHED != 0 {
            destroyer.wake(ALL);
        }
        false
    }

    /// Waits until no thread of a finished round will touch the barrier again. Fails with `EBUSY`
    /// if threads are waiting for a round to fill.
    pub fn retire(&self) -> Result<(), Errno> {
        self.forget_ancestors();
        let state = self.state.load(Relaxed);
        let due = self.departures_due(state);
        let watch = |departures| (departures & !WATCHED != due).then_some(departures | WATCHED);
        // Each acquire pairs with the release in `wait`.
        if arrivals(state) > 0 && watch(self.departures.load(Acquire)).is_some() {
            return Err(libc::EBUSY);
        }
        while let Ok(departures) = self.departures.fetch_update(Acquire, Acquire, watch) {
            Futex::new(&self.departures, self.scope()).wait(departures | WATCHED, None);
        }
        Ok(())
    }
}
