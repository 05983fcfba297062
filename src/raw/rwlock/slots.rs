//! The table in which readers announce themselves without writing to the lock.
//!
//! | Entry | Meaning |
//! |---|---|
//! | 0 | Vacant. |
//! | A lock's key | A thread holds that lock for reading, or is about to find that it may not. |
//! | The key and `WANTED` | Also, a writer may be asleep until the entry is vacated. |
//!
//! A slot is a few entries on cache lines of their own, and a key picks one entry in each. An entry
//! is claimed for one hold at a time, so a thread that exits has nothing to give back. A thread
//! keeps to its slot until another has used it and then tries the next, so running threads spread
//! out over about as many slots as there are of them. One whose entry is taken counts itself in the
//! lock instead: the table's size limits nothing.

use core::cell::Cell;

use crate::arch::Ordering::{AcqRel, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::thread::with_local;

const SLOTS: usize = if cfg!(loom) { 2 } else { 256 };
const ENTRIES: usize = if cfg!(loom) { 1 } else { 8 };
const WANTED: u64 = 1;

/// Names one life of one lock: a lock that was initialized again, or copied, has another.
#[derive(Clone, Copy)]
pub struct Key(u64);

impl Key {
    #[inline]
    pub fn new(address: usize, serial: u64) -> Self {
        Self((address as u64 ^ serial) & !WANTED)
    }

    #[inline]
    fn column(self) -> usize {
        (self.0 >> 61) as usize & (ENTRIES - 1)
    }

    #[inline]
    fn matches(self, entry: u64) -> bool {
        entry & !WANTED == self.0
    }
}

#[cfg_attr(loom, derive(Default))]
#[repr(C, align(128))]
struct Slot {
    entries: [AtomicU64; ENTRIES],
    /// The last thread to move in. Any value is safe.
    tenant: AtomicU64,
}

/// Each copy of the library has one.
#[cfg_attr(loom, derive(Default))]
pub struct Table {
    /// No slot from here on has ever been used.
    used: AtomicU32,
    serials: AtomicU64,
    slots: [Slot; SLOTS],
}

#[cfg(not(loom))]
static TABLE: Table = Table {
    used: AtomicU32::new(0),
    serials: AtomicU64::new(0),
    slots: [const { Slot { entries: [const { AtomicU64::new(0) }; ENTRIES], tenant: AtomicU64::new(0) } };
        SLOTS],
};

#[cfg(loom)]
loom::lazy_static! {
    static ref TABLE: Table = Table::default();
}

/// Orders a read-modify-write before a later `SeqCst` load. Both processors do so unasked.
#[inline(always)]
fn order_store_before_load() {
    #[cfg(loom)]
    crate::arch::fence(SeqCst);
}

/// The thread's two words. The first has a bit for each entry that it has claimed, and above those,
/// its slot's index plus one. The second counts its claims.
#[inline(always)]
fn with_words<R>(body: impl FnOnce(&Cell<usize>, &Cell<usize>) -> R) -> R {
    with_local(|local| body(&local.reader[0], &local.reader[1]))
}

const CLAIMS: usize = (1 << ENTRIES) - 1;

/// Whether the thread has claimed an entry for any lock.
#[inline]
pub fn has_claims() -> bool {
    with_words(|place, _| place.get() & CLAIMS != 0)
}

/// How many entries the thread has claimed since it last asked.
pub fn take_claim_count() -> usize {
    with_words(|_, count| count.take())
}

impl Table {
    #[inline]
    pub fn local() -> &'static Self {
        &TABLE
    }

    /// A new non-zero number, with its bits well mixed.
    pub fn new_serial(&self) -> u64 {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        (self.serials.fetch_add(1, Relaxed) + 1).wrapping_mul(GOLDEN_RATIO)
    }

    /// How many slots a writer has to look at.
    #[cfg(not(loom))]
    #[inline]
    pub fn used(&self) -> u32 {
        self.used.load(Relaxed)
    }

    #[inline]
    fn slot(&self, place: usize) -> &Slot {
        &self.slots[(place >> ENTRIES).wrapping_sub(1) % SLOTS]
    }

    /// Puts `key` in the thread's slot, unless the thread has none or the entry is taken. The caller then checks, with a `SeqCst` load, that the lock
    /// is still biased.
    #[inline(always)]
    pub fn claim(&self, key: Key) -> Option<Claim<'_>> {
        with_words(|word, count| {
            if self.must_move(word) {
                return None;
            }
            let place = word.get();
            let (slot, bit) = (self.slot(place), 1 << key.column());
            let entry = &slot.entries[key.column()];
            // SeqCst pairs with the loads in `column`: the writer sees this, or we see its flag.
            if place & bit != 0 || entry.compare_exchange(0, key.0, SeqCst, Relaxed).is_err() {
                if place & CLAIMS == 0 {
                    slot.tenant.store(0, Relaxed);
                }
                return None;
            }
            order_store_before_load();
            word.set(place | bit);
            count.set(count.get().wrapping_add(1));
            Some(Claim { entry, bit })
        })
    }

    /// Whether the thread has no claims, and no slot or one that another thread has moved into.
    #[inline(always)]
    fn must_move(&self, word: &Cell<usize>) -> bool {
        let (me, place) = (word.as_ptr() as u64, word.get());
        place & CLAIMS == 0 && (place == 0 || self.slot(place).tenant.load(Relaxed) != me)
    }

    /// Gives the thread the next slot. False if it has no need of one.
    #[cold]
    pub fn move_on(&self) -> bool {
        with_words(|word, _| {
            if !self.must_move(word) {
                return false;
            }
            let number = (word.get() >> ENTRIES) % SLOTS + 1;
            let grown = |used| (used < number as u32).then_some(number as u32);
            // SeqCst pairs with the load in `column`, as for the entry.
            let _ = self.used.fetch_update(SeqCst, SeqCst, grown);
            self.slots[number - 1].tenant.store(word.as_ptr() as u64, Relaxed);
            word.set(number << ENTRIES);
            true
        })
    }

    /// The thread's claim for `key`, if it has one.
    pub fn find(&self, key: Key) -> Option<Claim<'_>> {
        self.find_by(key, |entry| key.matches(entry))
    }

    /// The thread's claim for `key`, if it has one that no writer has marked.
    #[inline(always)]
    pub fn find_unmarked(&self, key: Key) -> Option<Claim<'_>> {
        self.find_by(key, |entry| entry == key.0)
    }

    #[inline(always)]
    fn find_by(&self, key: Key, accept: impl Fn(u64) -> bool) -> Option<Claim<'_>> {
        let (place, bit) = (with_words(|place, _| place.get()), 1 << key.column());
        if place & bit == 0 {
            return None;
        }
        let entry = &self.slot(place).entries[key.column()];
        accept(entry.load(Relaxed)).then_some(Claim { entry, bit })
    }

    fn column(&self, key: Key) -> impl Iterator<Item = &AtomicU64> {
        order_store_before_load();
        // SeqCst pairs with `move_on` and `claim`, and acquires what `Claim` releases.
        let slots = self.slots.iter().take(self.used.load(SeqCst) as usize);
        let entries = slots.map(move |slot| &slot.entries[key.column()]);
        entries.filter(move |entry| key.matches(entry.load(SeqCst)))
    }

    /// With the bias off throughout, at least the number of slot holders at the time of return.
    pub fn count(&self, key: Key) -> i64 {
        self.column(key).count() as i64
    }

    /// Asks the slot holders for a wake-up, and returns how many there are.
    pub fn mark_wanted(&self, key: Key) -> i64 {
        let mark = |value| key.matches(value).then_some(value | WANTED);
        // Release pairs with the acquire in `vacate_exactly`.
        self.column(key).filter(|entry| entry.fetch_update(Release, Relaxed, mark).is_ok()).count()
            as i64
    }
}

/// An entry that the calling thread has claimed.
pub struct Claim<'a> {
    entry: &'a AtomicU64,
    bit: usize,
}

impl Claim<'_> {
    #[inline]
    fn disown(&self) {
        with_words(|place, _| place.set(place.get() & !self.bit));
    }

    /// Vacates with a plain store, which can wipe out a mark made since the entry was found.
    #[inline]
    pub fn vacate(self) {
        self.disown();
        // Release pairs with the loads in `Table::column`.
        #[cfg(not(loom))]
        self.entry.store(0, Release);
        // loom leaves a store unordered with an earlier mark, which could then be read for ever.
        #[cfg(loom)]
        self.entry.swap(0, Release);
    }

    /// Vacates, and returns whether a writer had marked the entry.
    pub fn vacate_exactly(self) -> bool {
        self.disown();
        // Release as in `vacate`; acquire pairs with the release in `mark_wanted`.
        self.entry.swap(0, AcqRel) & WANTED != 0
    }
}
