//! Biased reads. After a run of reads, `BIAS` lets a reader put the lock's key in its [slot](slots)
//! instead of counting itself, so that readers share the lock's cache line.
//!
//! Nobody waits on a slot. To *revoke* the bias, a thread swaps `BIAS` for `REVOKING`, clears each
//! entry that has the key, and adds their number to the count of readers. From there on the rest of
//! the protocol sees ordinary holds.
//!
//! - A reader writes its entry and then reads `BIAS`, and a revoker clears `BIAS` and then reads the
//!   entries. So the revoker finds the entry, or the reader sees that it must back out.
//! - Each entry is cleared once, by a compare-and-swap. A reader that finds its entry gone has a
//!   counted hold instead. Holds are all alike, so it does not matter whose entry a thread clears.
//! - A forked child has a table of its own, but may share a private lock with its parent. So after a
//!   `fork` neither process uses the slots, and both find the same holds there.

use super::RwLock;
use super::slots::{self, Table};
use super::state::*;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use crate::raw::spin;
use crate::sys::hash::spread;
use crate::sys::process;

/// No earlier release leaves this in the field.
pub const MOVABLE: u32 = u32::MAX;

/// Clears an entry if it holds `key`.
#[inline(always)]
fn clear(entry: &AtomicU64, key: u64) -> bool {
    // Releases a hold to the revoker, and acquires one that another thread has released here.
    entry.compare_exchange(key, 0, AcqRel, Acquire).is_ok()
}

impl RwLock {
    /// A moved lock must keep its key and a copy must not, and their bytes cannot tell them apart.
    #[inline(always)]
    fn key(&self) -> u64 {
        let address = if self.mobility == MOVABLE { 0 } else { core::ptr::from_ref(self).addr() };
        self.serial.load(Relaxed) ^ spread(address as u64)
    }

    /// Whether this copy of the library may use its slots for the lock, which is in `state`.
    #[inline(always)]
    fn has_open_slots(&self, state: State) -> bool {
        state.has(BIAS)
            && self.table.load(Relaxed) == Table::local_address()
            && !process::has_forked()
    }

    /// Takes a read hold without writing to the lock, if it can.
    #[inline(always)]
    pub(super) fn enter_slot(&self) -> bool {
        if !self.has_open_slots(self.load()) {
            return false;
        }
        let key = self.key();
        let Some(entry) = slots::own_entry(key) else { return self.enrol() };
        // Both SeqCst pair with the revoker's `replace` and `Table::entries`. The load also acquires
        // from the last writer.
        entry.compare_exchange(0, key, SeqCst, Relaxed).is_ok()
            && (State(self.state.load(SeqCst)).has(BIAS) && !process::has_forked()
                || !clear(entry, key))
    }

    #[cold]
    fn enrol(&self) -> bool {
        Table::at(Table::local_address()).map(Table::enrol).is_some() && self.enter_slot()
    }

    /// Releases a read hold from the thread's slot, if one is there.
    #[inline(always)]
    pub(super) fn leave_slot(&self) -> bool {
        self.has_open_slots(self.load()) && {
            let key = self.key();
            slots::own_entry(key).is_some_and(|entry| clear(entry, key))
        }
    }

    fn slot_holds(&self) -> impl Iterator<Item = &'static AtomicU64> {
        let key = self.key();
        // Acquire pairs with the release in `bias`.
        Table::at(self.table.load(Acquire)).into_iter().flat_map(move |table| table.entries(key))
    }

    pub(super) fn has_slot_holders(&self) -> bool {
        self.slot_holds().next().is_some()
    }

    /// Whether a thread holds it in order to revoke the bias.
    pub fn is_revoking(&self) -> bool {
        self.load().has(REVOKING)
    }

    /// Whether another process has biased it, as an earlier run may have done in a file.
    pub fn is_biased_elsewhere(&self) -> bool {
        // Acquire pairs with the release in `bias`.
        self.load().has(BIAS) && Table::at(self.table.load(Acquire)).is_none()
    }

    #[cold]
    pub(super) fn revoke_bias(&self) {
        if self.update(|state| state.has(BIAS).then(|| state.without(BIAS).with(REVOKING))).is_ok()
        {
            self.streak.store(0, Relaxed);
            let holds = self.slot_holds().filter(|entry| clear(entry, self.key())).count() as i64;
            // Only an unlock of a free lock can leave the sum negative.
            let counted = |state: State| state.plus_readers(holds.max(-state.readers()));
            let _ = self.update(|state| Some(counted(state).without(REVOKING)));
        }
    }

    /// Called with a counted hold. Tries do not call it, as on glibc they work between any processes.
    #[inline]
    pub(super) fn note_read(&self) {
        if self.is_shared() || process::is_single_threaded() || process::has_forked() {
            return;
        }
        let Some(local) = Table::at(Table::local_address()) else { return };
        let streak = self.streak.load(Relaxed);
        if !spin::likes_bias(streak, local.slots_in_use()) {
            self.streak.store(streak + 1, Relaxed);
        } else if !self.load().has(!READERS) {
            self.bias(local);
        }
    }

    #[cold]
    fn bias(&self, local: &Table) {
        // Each acquire pairs with the release of a racing reader, whose choice then stands.
        let table = self.table.load(Acquire);
        if Table::at(table).is_none() {
            let _ = self.serial.compare_exchange(0, local.sign_and_number(), AcqRel, Acquire);
            let _ = self.table.compare_exchange(table, Table::local_address(), AcqRel, Acquire);
        }
        let _ = self.update(|state| (!state.has(!READERS)).then(|| state.with(BIAS)));
    }
}
