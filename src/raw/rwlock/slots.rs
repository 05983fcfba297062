//! The table in which readers announce themselves without writing to the lock.
//!
//! An entry is 0, or the key of a lock that a thread holds for reading or is about to find that it
//! may not.
//!
//! A slot is a few entries on cache lines of their own, and a key picks one entry in each. An entry
//! is claimed for one hold at a time, so a thread that exits has nothing to give back. A thread
//! keeps to its slot until another has used it and then tries a later one, so running threads spread
//! out over about as many slots as there are of them. One whose entry is taken counts itself in the
//! lock instead: the table's size limits nothing.
//!
//! A thread that waits for a slot holder sets a mark beside its entry, and sleeps on the bell that
//! the mark names. A holder leaves with a plain store, and then rings for any marks. With no fence
//! between the two, a mark made at that very moment can be missed while the store is still unseen.
//! So a sleeper looks once more, when any store must have landed, and then sleeps for good.

use core::hint::cold_path;
use core::sync::atomic::compiler_fence;

use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope, Wake};
use crate::sys::hash::{digest, spread};
use crate::sys::thread::{Reader, with_local};

const SLOTS: usize = if cfg!(loom) { 2 } else { 256 };
const ENTRIES: usize = if cfg!(loom) { 1 } else { 8 };
/// For each column of entries. A mark has a bit for each.
const BELLS: usize = if cfg!(loom) { 1 } else { 32 };
/// A store is seen within about a microsecond, and at once if its thread loses the processor.
const SECOND_LOOK: Nanos = MILLISECOND;

/// Names one epoch of one life of one lock: a lock that was initialized again, or copied, has another.
#[derive(Clone, Copy)]
pub struct Key {
    value: u64,
    /// Of the address alone, so that finding the entry need not wait for a load.
    hash: u64,
}

impl Key {
    #[inline(always)]
    pub fn new(address: usize, life: u64) -> Self {
        let hash = spread(address as u64);
        Self { value: hash ^ life, hash }
    }

    #[inline(always)]
    fn column(self) -> usize {
        (self.hash >> 61) as usize & (ENTRIES - 1)
    }

    fn bell(self) -> usize {
        (self.hash >> 56) as usize & (BELLS - 1)
    }
}

#[cfg_attr(loom, derive(Default))]
#[repr(C, align(128))]
struct Slot {
    entries: [AtomicU64; ENTRIES],
    /// For each entry, the bells to ring when it is vacated. One too many only wakes for nothing.
    marks: [AtomicU32; ENTRIES],
    /// The last thread to move in. Any value is safe.
    tenant: AtomicU64,
}

/// All-zero bytes are an empty table. Copies of the library share it, so its layout has a version in
/// `sys::module`.
#[cfg_attr(loom, derive(Default))]
#[repr(C)]
pub struct Table {
    slots: [Slot; SLOTS],
    /// No slot from here on has ever been used.
    used: AtomicU32,
    /// Set from the table's address before any lock points to it.
    signature: core::sync::atomic::AtomicU32,
    serials: AtomicU64,
    /// Each counts its rings.
    bells: [[AtomicU32; BELLS]; ENTRIES],
}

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
    // SAFETY: the address is 0 or that of a slot in the table, which is never unmapped.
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
pub fn claim(key: Key) -> bool {
    with_reader(|reader| {
        let place = reader.place.get();
        let Some(slot) = own_slot(reader, place) else { return false };
        let column = key.column();
        // SeqCst pairs with the load in `Slot::holds`: the writer sees this, or we see its flag.
        if slot.entries[column].compare_exchange(0, key.value, SeqCst, Relaxed).is_err() {
            cold_path();
            if place & CLAIMS == 0 {
                slot.tenant.store(0, Relaxed);
            }
            return false;
        }
        order_store_before_load();
        reader.place.set(place | 1 << column);
        reader.claim_count.set(reader.claim_count.get().wrapping_add(1));
        true
    })
}

/// Ends the thread's claim for `key`, if it has one. This may be a releasing write: only the table is
/// touched after it.
#[inline(always)]
pub fn vacate(key: Key) -> bool {
    with_reader(|reader| {
        let (place, column) = (reader.place.get(), key.column());
        if place & 1 << column == 0 {
            return false;
        }
        // SAFETY: a thread with a claim has a slot.
        let slot = unsafe { last_slot(place).unwrap_unchecked() };
        if slot.entries[column].load(Relaxed) != key.value {
            return false;
        }
        // As a rotation, this compiles to one instruction.
        reader.place.set(place & (!1usize).rotate_left(column as u32));
        // Release pairs with the load in `Slot::holds`.
        #[cfg(not(loom))]
        slot.entries[column].store(0, Release);
        // loom leaves a store unordered with the update in `Table::let_stores_land`.
        #[cfg(loom)]
        slot.entries[column].swap(0, SeqCst);
        compiler_fence(SeqCst);
        if slot.marks[column].load(Relaxed) != 0 {
            slot.answer_marks(column);
        }
        true
    })
}

impl Slot {
    fn holds(&self, key: Key) -> bool {
        // SeqCst pairs with `claim`, and acquires what `vacate` releases.
        self.entries[key.column()].load(SeqCst) == key.value
    }

    #[cold]
    fn answer_marks(&self, column: usize) {
        // SeqCst pairs with `Table::mark`.
        let marks = self.marks[column].swap(0, SeqCst);
        let table = Table::local().unwrap_or_else(|| crate::sys::broken());
        for bell in (0..BELLS).filter(|bell| marks & 1 << bell != 0) {
            table.ring_bell(column, bell);
        }
    }
}

impl Table {
    /// This copy of the library's table, or null before load.
    #[cfg(not(loom))]
    #[inline(always)]
    pub fn local_address() -> *const Self {
        use crate::sys::module;
        const { assert!(size_of::<Self>() <= module::LASTING_SIZE) };
        module::lasting_block().cast()
    }

    #[cfg(loom)]
    pub fn local_address() -> *const Self {
        &*TABLE
    }

    #[inline]
    pub fn local() -> Option<&'static Self> {
        // SAFETY: the block began as zeroes, is aligned, and is never unmapped.
        unsafe { Self::local_address().as_ref() }
    }

    fn signature_at(address: u64) -> u32 {
        digest(address) | 1
    }

    /// The address by which locks name the table.
    pub fn signed_address(&self) -> u64 {
        let address = core::ptr::from_ref(self).expose_provenance() as u64;
        self.signature.store(Self::signature_at(address), SeqCst);
        address
    }

    /// Whether some copy of the library in this process has its table at `address`. The kernel reads
    /// the signature, as the address may be unmapped.
    #[cfg(not(loom))]
    #[cold]
    pub fn exists_at(address: u64) -> bool {
        static KNOWN: core::sync::atomic::AtomicU64 = core::sync::atomic::AtomicU64::new(0);
        if KNOWN.load(Relaxed) == address {
            return true;
        }
        let word = (address as usize).wrapping_add(core::mem::offset_of!(Self, signature));
        let futex = Futex::new(core::ptr::with_exposed_provenance(word), Scope::Private);
        let exists = address.is_multiple_of(align_of::<Self>() as u64)
            && futex.nap(Self::signature_at(address), 0) != Wake::Changed;
        if exists {
            KNOWN.store(address, Relaxed);
        }
        exists
    }

    /// A new non-zero number, with its bits well mixed.
    pub fn new_serial(&self) -> u64 {
        spread(self.serials.fetch_add(1, Relaxed) + 1).reverse_bits()
    }

    /// How many slots a writer has to look at.
    #[cfg(not(loom))]
    #[inline]
    pub fn used(&self) -> u32 {
        self.used.load(Relaxed)
    }

    /// Gives the thread a later slot. False if it has no need of one.
    #[cold]
    pub fn move_on(&self) -> bool {
        with_reader(|reader| {
            let place = reader.place.get();
            if own_slot(reader, place).is_some() {
                return false;
            }
            let last = last_slot(place).and_then(|slot| self.slots.element_offset(slot));
            // If all took single steps, a crowd would push itself up the table in quadratic time.
            let skipped = |last| digest(name(reader) ^ last as u64) as usize % (last / 4 + 1);
            let index = last.map_or(0, |last| (last + 1 + skipped(last)) % SLOTS);
            let grown = |used| (used <= index as u32).then_some(index as u32 + 1);
            // SeqCst pairs with the load in `holders`, as for the entry.
            let _ = self.used.fetch_update(SeqCst, SeqCst, grown);
            self.slots[index].tenant.store(name(reader), Relaxed);
            reader
                .place
                .set(core::ptr::from_ref(&self.slots[index]).expose_provenance() << ENTRIES);
            true
        })
    }

    fn holders(&self, key: Key) -> impl Iterator<Item = &Slot> {
        order_store_before_load();
        // SeqCst pairs with `move_on`.
        self.slots.iter().take(self.used.load(SeqCst) as usize).filter(move |slot| slot.holds(key))
    }

    /// With the bias off throughout, at least the number of slot holders at the time of return.
    pub fn count(&self, key: Key) -> i64 {
        self.holders(key).count() as i64
    }

    /// Marks one entry of `key`, or `all`. Returns their count, and whether any mark is new.
    fn mark(&self, key: Key, all: bool) -> (i64, bool) {
        let (bit, mut count, mut is_new) = (1 << key.bell(), 0, false);
        for slot in self.holders(key) {
            if all || count == 0 {
                // SeqCst pairs with the swap in `answer_marks`, whose ring then follows our look.
                is_new |= slot.marks[key.column()].fetch_or(bit, SeqCst) & bit == 0;
            }
            count += i64::from(slot.holds(key));
        }
        (count, is_new)
    }

    /// Sleeps until a holder of `key` leaves, or any of them if `all`, unless `is_blocked` says of
    /// their count that there is no need.
    pub fn sleep(
        &self,
        key: Key,
        all: bool,
        deadline: Option<Deadline>,
        is_blocked: impl FnOnce(i64) -> bool,
    ) -> Wake {
        let bell = &self.bells[key.column()][key.bell()];
        // Acquire pairs with the release in `ring_bell`.
        let (futex, rings) = (Futex::new(bell, Scope::Private), bell.load(Acquire));
        let (count, _) = self.mark(key, all);
        if !is_blocked(count) {
            return Wake::Changed;
        }
        let wake = futex.wait_at_most(rings, SECOND_LOOK, deadline);
        #[cfg(loom)]
        self.let_stores_land();
        match wake {
            Wake::Elapsed if self.mark(key, all) == (count, false) => futex.wait(rings, deadline),
            Wake::Elapsed => {
                self.ring(key);
                Wake::Changed
            }
            wake => wake,
        }
    }

    /// loom has no time, so this orders the marks and the entries as `SECOND_LOOK` does.
    #[cfg(loom)]
    fn let_stores_land(&self) {
        self.slots.iter().for_each(|slot| _ = slot.entries[0].fetch_add(0, SeqCst));
    }

    /// Wakes all who sleep for holders of `key`.
    pub fn ring(&self, key: Key) {
        self.ring_bell(key.column(), key.bell());
    }

    fn ring_bell(&self, column: usize, bell: usize) {
        let bell = &self.bells[column][bell];
        // Release pairs with the acquire in `sleep`.
        bell.fetch_add(1, Release);
        Futex::new(bell, Scope::Private).wake(ALL);
    }
}
