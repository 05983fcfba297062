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

use core::hint::cold_path;

use crate::arch::Ordering::{AcqRel, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::thread::{Reader, with_local};

const SLOTS: usize = if cfg!(loom) { 2 } else { 256 };
const ENTRIES: usize = if cfg!(loom) { 1 } else { 8 };
const WANTED: u64 = 1;

/// Names one life of one lock: a lock that was initialized again, or copied, has another.
#[derive(Clone, Copy)]
pub struct Key(u64);

impl Key {
    /// Both are even, which leaves room for `WANTED`.
    #[inline]
    pub fn new(address: usize, serial: u64) -> Self {
        Self(address as u64 ^ serial)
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

#[inline(always)]
fn with_reader<R>(body: impl FnOnce(&Reader) -> R) -> R {
    with_local(|local| body(&local.reader))
}

/// In `Reader::place`: a bit for each entry that the thread has claimed. Above them is its slot's
/// address, or 0. They share a word so that a signal handler that reads a lock cannot part them.
const CLAIMS: usize = (1 << ENTRIES) - 1;

/// Whether the thread has claimed an entry for any lock.
#[inline]
pub fn has_claims() -> bool {
    with_reader(|reader| reader.place.get() & CLAIMS != 0)
}

/// How many entries the thread has claimed since it last asked.
pub fn take_claim_count() -> usize {
    with_reader(|reader| reader.claim_count.take())
}

/// The slot that the thread last moved into.
#[inline(always)]
fn last_slot(place: usize) -> Option<&'static Slot> {
    // SAFETY: the address is 0 or that of a slot in the static table.
    unsafe { core::ptr::with_exposed_provenance::<Slot>(place >> ENTRIES).as_ref() }
}

/// The thread's name as a tenant.
#[inline(always)]
fn name(reader: &Reader) -> u64 {
    core::ptr::from_ref(reader).addr() as u64
}

/// The thread's slot, unless another thread has moved in and this one is free to move on.
#[inline(always)]
fn own_slot(reader: &Reader, place: usize) -> Option<&'static Slot> {
    last_slot(place).filter(|slot| {
        slot.tenant.load(Relaxed) == name(reader) || {
            cold_path();
            place & CLAIMS != 0
        }
    })
}

/// Puts `key` in the thread's slot, unless the thread has none or the entry is taken. The caller then
/// checks, with a `SeqCst` load, that the lock is still biased.
#[inline(always)]
pub fn claim(key: Key) -> Option<Claim> {
    with_reader(|reader| {
        let place = reader.place.get();
        let slot = own_slot(reader, place)?;
        let (entry, bit) = (&slot.entries[key.column()], 1 << key.column());
        // SeqCst pairs with the loads in `column`: the writer sees this, or we see its flag.
        if entry.compare_exchange(0, key.0, SeqCst, Relaxed).is_err() {
            cold_path();
            if place & CLAIMS == 0 {
                slot.tenant.store(0, Relaxed);
            }
            return None;
        }
        order_store_before_load();
        reader.place.set(place | bit);
        reader.claim_count.set(reader.claim_count.get().wrapping_add(1));
        Some(Claim { entry, bit })
    })
}

/// The thread's claim for `key`, if it has one.
pub fn find(key: Key) -> Option<Claim> {
    find_by(key, |entry| key.matches(entry))
}

/// The thread's claim for `key`, if it has one that no writer has marked.
#[inline(always)]
pub fn find_unmarked(key: Key) -> Option<Claim> {
    find_by(key, |entry| entry == key.0)
}

#[inline(always)]
fn find_by(key: Key, accept: impl Fn(u64) -> bool) -> Option<Claim> {
    with_reader(|reader| {
        let (place, bit) = (reader.place.get(), 1 << key.column());
        let slot = last_slot(place).filter(|_| place & bit != 0)?;
        let entry = &slot.entries[key.column()];
        accept(entry.load(Relaxed)).then_some(Claim { entry, bit })
    })
}

impl Table {
    #[inline]
    pub fn local() -> &'static Self {
        &TABLE
    }

    /// A new even, non-zero number, with its bits well mixed.
    pub fn new_serial(&self) -> u64 {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        (self.serials.fetch_add(1, Relaxed) + 1).wrapping_mul(GOLDEN_RATIO) << 1
    }

    /// How many slots a writer has to look at.
    #[cfg(not(loom))]
    #[inline]
    pub fn used(&self) -> u32 {
        self.used.load(Relaxed)
    }

    /// Gives the thread the next slot. False if it has no need of one.
    #[cold]
    pub fn move_on(&self) -> bool {
        with_reader(|reader| {
            let place = reader.place.get();
            if own_slot(reader, place).is_some() {
                return false;
            }
            let last = last_slot(place).and_then(|slot| self.slots.element_offset(slot));
            let index = last.map_or(0, |last| (last + 1) % SLOTS);
            let grown = |used| (used <= index as u32).then_some(index as u32 + 1);
            // SeqCst pairs with the load in `column`, as for the entry.
            let _ = self.used.fetch_update(SeqCst, SeqCst, grown);
            self.slots[index].tenant.store(name(reader), Relaxed);
            reader
                .place
                .set(core::ptr::from_ref(&self.slots[index]).expose_provenance() << ENTRIES);
            true
        })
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
pub struct Claim {
    entry: &'static AtomicU64,
    bit: usize,
}

impl Claim {
    #[inline]
    fn disown(&self) {
        with_reader(|reader| reader.place.set(reader.place.get() & !self.bit));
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
