//! The table of waiters, in which no step needs a lock and a kill leaves none half done.
//!
//! A waiter claims the lowest free [`Slot`] and draws a ticket. The oldest ticket is first in line.
//! `tail` has the next ticket in its high half, and in its low half the extent: no slot from there
//! on is in line, so at 0 nobody waits.
//!
//! | Bits of a slot's `state` | Meaning |
//! |---|---|
//! | 0, `IN_LINE` | Set in every state but 0, which a slot has before and after its turn in line. |
//! | 1, `WATCHING` | The waiter is awake, or will wake by itself soon. Wrongly clear, it costs a call. |
//! | 2, `CALLED` | Someone has asked the waiter to look, and it has not yet. |
//! | 3, `ABSENT` | It did not answer in time, so the others pass it until it does. |
//! | 4–13 | How many permits it wants, less one. |
//! | 14–31 | When it was called. The low half is the waiter's futex. |
//! | 32–63 | The ticket, which wraps. |
//!
//! A waiter stores to its own state, and so answers. Others change it only by compare-and-swap.

use super::host::{Holder, Host};
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU64, fence};
use crate::sys::Errno;
use crate::sys::clock::{Clock, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Scope};

const IN_LINE: u64 = 1;
const WATCHING: u64 = 2;
const CALLED: u64 = 4;
const ABSENT: u64 = 8;
const WEIGHT_SHIFT: u32 = 4;
const TIME_SHIFT: u32 = 14;
const TICKET_SHIFT: u32 = 32;
const LOW_HALF: u64 = u32::MAX as u64;

/// How many waiters one pass over the table puts in order.
const BATCH: usize = 8;

/// Wrapping milliseconds, on the one clock that is the same in all time namespaces. A step of that
/// clock makes things look overdue once, which costs a sweep or a waiter's turn.
pub(super) fn timestamp() -> u32 {
    (Clock::Realtime.now() / MILLISECOND) as u32
}

/// One waiter's place in the table.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Slot {
    /// The waiter's [`Holder`], or 0.
    pub owner: AtomicU64,
    pub state: AtomicU64,
    /// When it came, in nanoseconds of the real-time clock. It is there for people to read.
    pub since: AtomicU64,
}

impl Slot {
    pub fn futex(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Shared)
    }

    pub fn owner(&self) -> Option<Holder> {
        // Acquire pairs with the release in `Queue::join`: the owner is alive before it is seen.
        Some(self.owner.load(Acquire)).filter(|&owner| owner != 0).map(Holder)
    }

    /// Frees the slot if its owner is dead. False if a living owner has it.
    pub fn reap(&self, host: &impl Host) -> Result<bool, Errno> {
        let Some(owner) = self.owner() else { return Ok(true) };
        if host.is_alive(owner, None)? {
            return Ok(false);
        }
        loop {
            // Acquire pairs with the release in `Place::answer`. The dead do not come back, so if
            // the owner is unchanged after this load, the state was its own.
            let state = self.state.load(Acquire);
            if self.owner() != Some(owner) {
                return Ok(true);
            }
            if state == 0 || self.state.compare_exchange(state, 0, Relaxed, Relaxed).is_ok() {
                // Release pairs with the acquire in `Queue::join`.
                let _ = self.owner.compare_exchange(owner.0, 0, Release, Relaxed);
                return Ok(true);
            }
        }
    }
}

/// A slot, and its state when it was last looked at.
#[derive(Clone, Copy)]
pub struct Waiter<'a> {
    pub slot: &'a Slot,
    state: u64,
}

impl Waiter<'_> {
    /// Whether it is in line, and not being passed.
    pub fn is_present(self) -> bool {
        self.state & (IN_LINE | ABSENT) == IN_LINE
    }

    pub fn is_watching(self) -> bool {
        self.state & WATCHING != 0
    }

    pub fn weight(self) -> usize {
        ((self.state % (1 << TIME_SHIFT)) >> WEIGHT_SHIFT) as usize + 1
    }

    /// How long ago it was called, if it has not answered.
    pub fn silence(self) -> Option<Nanos> {
        let since = |now: u32| {
            (now << TIME_SHIFT).wrapping_sub(self.state as u32 >> TIME_SHIFT << TIME_SHIFT)
        };
        (self.state & CALLED != 0)
            .then(|| Nanos::from(since(timestamp()) >> TIME_SHIFT) * MILLISECOND)
    }

    /// Asks it to look; a wake-up must follow. False if it has left, or another has called it.
    pub fn call(self) -> bool {
        let call = CALLED | u64::from(timestamp() << TIME_SHIFT);
        let relevant = !LOW_HALF | IN_LINE | CALLED;
        let uncalled = self.state & !LOW_HALF | IN_LINE;
        let called = |state: u64| (state & relevant == uncalled).then_some(state | call);
        // Release pairs with the fence in `Place::answer`: it sees the calls before its own.
        self.slot.state.fetch_update(Release, Relaxed, called).is_ok()
    }

    /// Lets the others pass it. False if its state has changed meanwhile.
    pub fn pass(self) -> bool {
        let passed = self.state | ABSENT;
        self.slot.state.compare_exchange(self.state, passed, Relaxed, Relaxed).is_ok()
    }
}

#[derive(Clone, Copy)]
pub struct Queue<'a> {
    tail: &'a AtomicU64,
    slots: &'a [Slot],
}

impl<'a> Queue<'a> {
    #[inline]
    pub fn new(tail: &'a AtomicU64, slots: &'a [Slot]) -> Self {
        Self { tail, slots }
    }

    #[inline]
    fn extent_in(self, tail: u64) -> usize {
        (tail as u32 as usize).min(self.slots.len())
    }

    /// At least the number of waiters.
    #[inline]
    pub fn extent(self) -> usize {
        self.extent_in(self.tail.load(Relaxed))
    }

    /// Every slot that may be in use, in no order.
    pub fn all(self) -> impl Iterator<Item = Waiter<'a>> {
        self.slots[..self.extent()]
            .iter()
            .map(|slot| Waiter { slot, state: slot.state.load(Relaxed) })
    }

    /// What to sort waiters by, so that the first comes first.
    pub fn order(self) -> impl Fn(&Waiter) -> i32 + Copy + use<> {
        let next = (self.tail.load(Relaxed) >> TICKET_SHIFT) as u32;
        move |waiter| ((waiter.state >> TICKET_SHIFT) as u32).wrapping_sub(next) as i32
    }

    /// The waiters that are present, first come first. The table is read before this returns, and
    /// again after each [`BATCH`].
    pub fn line(self) -> impl Iterator<Item = Waiter<'a>> {
        let order = self.order();
        let (mut batch, mut next) = (self.oldest(order, i32::MIN), 0);
        core::iter::from_fn(move || {
            if next == BATCH {
                (batch, next) = (self.oldest(order, batch[BATCH - 1].0), 0);
            }
            let waiter = batch[next].1?;
            next += 1;
            Some(waiter)
        })
    }

    fn oldest(
        self,
        order: impl Fn(&Waiter) -> i32,
        after: i32,
    ) -> [(i32, Option<Waiter<'a>>); BATCH] {
        let mut batch = [(i32::MAX, None); BATCH];
        for waiter in self.all() {
            let key = order(&waiter);
            if key < batch[BATCH - 1].0 && key > after && waiter.is_present() {
                let place = batch.partition_point(|(other, _)| *other < key);
                batch.copy_within(place..BATCH - 1, place + 1);
                batch[place] = (key, Some(waiter));
            }
        }
        batch
    }

    /// Draws a ticket, unless there is no room. The first [`Place::answer`] puts it in line.
    pub fn join(self, holder: Holder, weight: usize, host: &impl Host) -> Option<Place<'a>> {
        let reserved = self.extent();
        let usable = |(index, _): &(usize, &Slot)| *index < reserved || host.reserve(*index);
        let (index, slot) =
            self.slots.iter().enumerate().take_while(usable).find(|(_, slot)| {
                // Acquire pairs with the releases in `Slot::reap` and `Place::leave`, and release with
                // the acquire in `Slot::owner`.
                slot.owner.load(Relaxed) == 0
                    && slot.owner.compare_exchange(0, holder.0, AcqRel, Relaxed).is_ok()
            })?;
        slot.since.store(Clock::Realtime.now(), Relaxed);
        // Release pairs with the acquire in `trim`.
        let (Ok(tail) | Err(tail)) = self.tail.fetch_update(Release, Relaxed, |tail| {
            let extent = self.extent_in(tail).max(index + 1) as u64;
            Some((tail & !LOW_HALF).wrapping_add(1 << TICKET_SHIFT) | extent)
        });
        Some(Place { slot, request: tail & !LOW_HALF | (weight as u64 - 1) << WEIGHT_SHIFT })
    }

    /// Lowers the extent past free slots. A newcomer that it overlooks either spoils the swap with
    /// its ticket, or raises the extent afterwards.
    pub fn trim(self) {
        // Acquire pairs with the release in `join`.
        let tail = self.tail.load(Acquire);
        let slots = &self.slots[..self.extent_in(tail)];
        let extent =
            slots.iter().rposition(|slot| slot.owner().is_some()).map_or(0, |last| last + 1);
        if extent < slots.len() {
            let _ = self.tail.compare_exchange(
                tail,
                tail & !LOW_HALF | extent as u64,
                Relaxed,
                Relaxed,
            );
        }
    }
}

/// The caller's own slot.
pub struct Place<'a> {
    pub slot: &'a Slot,
    /// The ticket and the weight, as a state has them.
    request: u64,
}

impl Place<'_> {
    /// Takes back any call, before the waiter looks. Returns the futex's value until the next one.
    pub fn answer(&self, watching: bool) -> u32 {
        let state = self.request | IN_LINE | if watching { WATCHING } else { 0 };
        // Release pairs with the acquire in `Slot::reap`.
        self.slot.state.swap(state, Release);
        // Pairs with the fence in `Pool::announce`: that sees this state, or this sees its news.
        fence(SeqCst);
        state as u32
    }

    pub fn is_called(&self) -> bool {
        self.slot.state.load(Relaxed) & CALLED != 0
    }

    pub(super) fn leave(self) {
        self.slot.state.swap(0, Relaxed);
        // Release pairs with the acquire in `Queue::join`.
        self.slot.owner.swap(0, Release);
    }
}
