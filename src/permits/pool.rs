//! Who holds each permit. This alone keeps "at most N"; the [`Queue`] only decides who tries next.
//!
//! | A permit's word | Meaning |
//! |---|---|
//! | `FREE` | Nobody holds it. |
//! | `ABANDONED` | Nobody holds it, and its last holder died with it. |
//! | Any other | The [`Holder`] that has it, alive or dead. |
//!
//! Invariants:
//! - Each change of ownership is one compare-and-swap, so a kill leaves no step half done.
//! - A holder is alive before it appears in a word, and once dead it stays dead. So a verdict of
//!   death never goes stale, and only one of the sweeps that reach it can free the permit.
//! - A taker of several permits keeps none unless it gets all, so two never wait on each other's halves.
//! - A permit that was held when the count shrank counts against the new count until it is back.

use core::sync::atomic as local;

use super::host::{Holder, Host};
use super::queue::{Queue, Slot};
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64, fence};
use crate::sys::Errno;

const FREE: u64 = 0;
pub(super) const ABANDONED: u64 = 1;

/// A permit that was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub index: u32,
    pub abandoned: bool,
}

/// The shared words that belong to no one permit or waiter.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Control {
    pub reserved: u32,
    /// When the last sweep ended, in wrapping milliseconds.
    pub swept_at: AtomicU32,
    /// The queue's next ticket and extent.
    pub tail: AtomicU64,
}

/// How many permits there are, and how many there have been at most. One word holds both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub count: usize,
    pub widest: usize,
}

impl Size {
    const SHIFT: u32 = 16;

    /// Whatever `word` holds, neither number exceeds `room`.
    #[inline]
    pub fn decode(word: u32, room: usize) -> Self {
        let count = (word as u16 as usize).min(room);
        Self { count, widest: ((word >> Self::SHIFT) as usize).min(room).max(count) }
    }

    pub fn encode(self) -> u32 {
        (self.widest << Self::SHIFT | self.count) as u32
    }
}

/// One handle's view of the permits.
pub struct Pool<'a, H> {
    pub size: &'a AtomicU32,
    pub control: &'a Control,
    pub words: &'a [AtomicU64],
    pub slots: &'a [Slot],
    /// The handle's own hint. Any value is safe.
    pub first_to_try: &'a local::AtomicUsize,
    pub host: &'a H,
}

impl<H: Host> Pool<'_, H> {
    #[inline]
    pub fn queue(&self) -> Queue<'_> {
        Queue::new(&self.control.tail, self.slots)
    }

    #[inline]
    pub fn size(&self) -> Size {
        Size::decode(self.size.load(Relaxed), self.words.len())
    }

    fn held(&self, size: Size) -> usize {
        // Acquire pairs with the release in `vacate`: a permit beyond the count that has come back
        // makes room for another, whose taker must see what its holder did.
        self.words[..size.widest].iter().filter(|word| word.load(Acquire) > ABANDONED).count()
    }

    /// How many more permits may be taken.
    pub fn available(&self) -> usize {
        let size = self.size();
        size.count.saturating_sub(self.held(size))
    }

    /// Takes `weight` permits that nobody has, whoever waits.
    pub fn take(&self, taker: Holder, weight: usize) -> Option<Vec<Grant>> {
        if weight > 1 && self.available() < weight {
            return None;
        }
        let grants: Vec<_> = (0..weight).map_while(|_| self.take_one(taker)).collect();
        if grants.len() < weight {
            self.put_back(taker, &grants);
            return None;
        }
        Some(grants)
    }

    /// Undoes a take, and leaves the news of deaths to the next.
    pub(super) fn put_back(&self, taker: Holder, grants: &[Grant]) {
        for grant in grants {
            self.vacate(taker, grant.index, if grant.abandoned { ABANDONED } else { FREE });
        }
    }

    fn take_one(&self, taker: Holder) -> Option<Grant> {
        let size = self.size();
        if size.widest > size.count && self.available() == 0 {
            return None;
        }
        let first = self.first_to_try.load(Relaxed).min(size.count);
        let (index, word) = (first..size.count).chain(0..first).find_map(|index| {
            let unheld = |word| (word <= ABANDONED).then_some(taker.0);
            // Acquire pairs with the release in `vacate`. Release pairs with the acquire in
            // `holder`, so that whoever sees the taker here also sees that it is alive.
            Some((index, self.words[index].fetch_update(AcqRel, Relaxed, unheld).ok()?))
        })?;
        // Pairs with itself and with the fence in `resize`: of the takers that would together
        // exceed a new count, the last sees that count and all the others.
        fence(SeqCst);
        let size = self.size();
        if size.widest > size.count && (index >= size.count || self.held(size) > size.count) {
            self.vacate(taker, index as u32, word);
            return None;
        }
        if index != first {
            self.first_to_try.store(index, Relaxed);
        }
        Some(Grant { index: index as u32, abandoned: word == ABANDONED })
    }

    /// Sets the count, which must be from 1 to the number of words.
    pub fn resize(&self, count: usize) {
        let _ = self.size.fetch_update(Relaxed, Relaxed, |word| {
            let widest = Size::decode(word, self.words.len()).widest.max(count);
            Some(Size { count, widest }.encode())
        });
        // The fence there also pairs with the one in `take_one`.
        self.announce();
        for waiter in self.queue().all().filter(|waiter| waiter.weight() > count && waiter.call()) {
            waiter.slot.futex().wake(1);
        }
    }

    /// Frees the permits of dead holders, and has this handle try an abandoned permit first.
    #[cold]
    pub fn free_the_dead(&self) -> Result<(), Errno> {
        let (size, mut alive) = (self.size(), None);
        for index in 0..size.widest as u32 {
            match self.holder(index) {
                None => {}
                holder if holder == alive && holder != Some(Holder::INHERITED) => {}
                Some(holder) if self.host.is_alive(holder, Some(index))? => alive = Some(holder),
                // A mark does not say how it ended.
                Some(Holder::INHERITED) => _ = self.vacate(Holder::INHERITED, index, FREE),
                Some(dead) => _ = self.vacate(dead, index, ABANDONED),
            }
        }
        let is_abandoned = |word: &AtomicU64| word.load(Relaxed) == ABANDONED;
        if let Some(index) = self.words[..size.count].iter().position(is_abandoned) {
            self.first_to_try.store(index, Relaxed);
        }
        Ok(())
    }

    /// Who has a permit.
    pub fn holder(&self, index: u32) -> Option<Holder> {
        // Acquire pairs with the release in `take_one`.
        Some(self.words[index as usize].load(Acquire)).filter(|&word| word > ABANDONED).map(Holder)
    }

    /// Each permit that is held, and its holder.
    pub fn holders(&self) -> impl Iterator<Item = (u32, Holder)> {
        (0..self.size().widest as u32).filter_map(|index| Some((index, self.holder(index)?)))
    }

    /// Gives a permit back. False if `holder` does not have it.
    #[inline]
    pub fn release(&self, holder: Holder, index: u32) -> bool {
        self.give_up(holder, index, FREE)
    }

    /// Gives a permit back as if `holder` had died. False if `holder` does not have it.
    pub fn abandon(&self, holder: Holder, index: u32) -> bool {
        self.give_up(holder, index, ABANDONED)
    }

    /// The mark goes first, as the next taker may be of the same process and share it.
    fn give_up(&self, holder: Holder, index: u32, state: u64) -> bool {
        let has_it = self.words.get(index as usize).is_some_and(|it| it.load(Relaxed) == holder.0);
        if has_it {
            self.host.unmark(index);
        }
        has_it && self.vacate(holder, index, state)
    }

    /// The caller's handle keeps the words mapped, so they may be touched after the release.
    #[inline]
    fn vacate(&self, holder: Holder, index: u32, state: u64) -> bool {
        // Release pairs with the acquires in `take_one` and `held`.
        let swap =
            |word: &AtomicU64| word.compare_exchange(holder.0, state, Release, Relaxed).is_ok();
        let held = self.words.get(index as usize).is_some_and(swap);
        if held {
            self.announce();
        }
        held
    }
}
