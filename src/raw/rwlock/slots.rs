//! The table in which readers of a biased lock note their holds.
//!
//! Each thread has a *slot*, a cache line of entries, and a lock's key picks one entry in each slot.
//! An entry is 0 or a key. Nothing else belongs to a thread, so one that exits has nothing to give
//! back. Threads take the slots in rotation, and may share one: a reader whose entry is taken counts
//! itself in the lock instead, so the table's size limits nothing.

use core::sync::atomic::AtomicU32 as Signature;

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Relaxed, SeqCst};
use crate::sys::hash::{digest, spread};
use crate::sys::thread::with_hints;

const SLOTS: usize = if cfg!(loom) { 2 } else { 512 };
const ENTRIES: usize = if cfg!(loom) { 1 } else { 8 };

#[cfg_attr(loom, derive(Default))]
#[repr(C, align(64))]
struct Slot([AtomicU64; ENTRIES]);

impl Slot {
    #[inline(always)]
    fn entry(&self, key: u64) -> &AtomicU64 {
        &self.0[(key >> 61) as usize * ENTRIES / 8]
    }
}

/// All-zero bytes are an empty table. Copies of the library share it, so its layout has a version in
/// `sys::module`.
#[cfg_attr(loom, derive(Default))]
#[repr(C)]
pub struct Table {
    slots: [Slot; SLOTS],
    /// How many threads have taken a slot.
    threads: AtomicU64,
    serials: AtomicU64,
    /// Set from the table's address before any lock points to it.
    signature: Signature,
}

/// The calling thread's entry for `key`, if it has a slot.
#[inline(always)]
pub fn own_entry(key: u64) -> Option<&'static AtomicU64> {
    let address = with_hints(|hints| hints.reader_slot.get());
    // SAFETY: the address is 0 or that of a slot in the table, which is never unmapped.
    unsafe { core::ptr::with_exposed_provenance::<Slot>(address).as_ref() }
        .map(|slot| slot.entry(key))
}

impl Table {
    /// The address of this copy of the library's table, or 0 before load.
    #[cfg(not(loom))]
    #[inline(always)]
    pub fn local_address() -> u64 {
        use crate::sys::module;
        const { assert!(size_of::<Self>() <= module::TABLE_SIZE) };
        module::reader_table().expose_provenance() as u64
    }

    #[cfg(loom)]
    pub fn local_address() -> u64 {
        loom::lazy_static! {
            static ref TABLE: Table = Table::default();
        }
        core::ptr::from_ref::<Self>(&TABLE).expose_provenance() as u64
    }

    /// The table at `address`, if some copy of the library in this process has one there. A lock from
    /// a file may name any address.
    #[inline]
    pub fn at(address: u64) -> Option<&'static Self> {
        let table = core::ptr::with_exposed_provenance::<Self>(address as usize);
        let exists = address != 0 && (address == Self::local_address() || Self::is_signed(address));
        // SAFETY: a table began as zeroes, is aligned, and is never unmapped.
        exists.then(|| unsafe { &*table })
    }

    /// The kernel reads the signature, as the address may be unmapped.
    #[cold]
    fn is_signed(address: u64) -> bool {
        use crate::sys::futex::{Futex, Scope};
        let word = (address as usize).wrapping_add(core::mem::offset_of!(Self, signature));
        address.is_multiple_of(align_of::<Self>() as u64)
            && Futex::at(core::ptr::with_exposed_provenance(word), Scope::Private)
                .holds(digest(address) | 1)
    }

    /// Lets [`at`](Self::at) recognize the table, and returns a new non-zero serial number.
    pub fn sign_and_number(&self) -> u64 {
        // The lock's `table` publishes this.
        self.signature.store(digest(core::ptr::from_ref(self).addr() as u64) | 1, Relaxed);
        spread(self.serials.fetch_add(1, Relaxed) + 1).reverse_bits()
    }

    /// Even slots go first, since processors fetch cache lines in pairs.
    fn slot(&self, number: u64) -> &Slot {
        let index = number as usize % SLOTS;
        &self.slots[(2 * index + 2 * index / SLOTS) % SLOTS]
    }

    /// Gives the calling thread its slot.
    #[cold]
    pub fn enrol(&'static self) {
        // SeqCst pairs with the load in `slots_in_use`, as for an entry.
        let slot = self.slot(self.threads.fetch_add(1, SeqCst));
        with_hints(|hints| hints.reader_slot.set(core::ptr::from_ref(slot).expose_provenance()));
    }

    #[inline]
    pub fn slots_in_use(&self) -> u64 {
        // SeqCst pairs with `enrol`.
        self.threads.load(SeqCst).min(SLOTS as u64)
    }

    /// The entries that hold `key`.
    pub fn entries(&self, key: u64) -> impl Iterator<Item = &AtomicU64> {
        let all = (0..self.slots_in_use()).map(move |number| self.slot(number).entry(key));
        // SeqCst pairs with the claim in `enter_slot`, and acquires what `leave_slot` releases.
        all.filter(move |entry| entry.load(SeqCst) == key)
    }
}
