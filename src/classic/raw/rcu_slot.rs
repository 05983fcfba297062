//! One thread's place among RCU's readers, and how it is taken back once the thread has gone.
//!
//! | `owner` | Meaning |
//! |---|---|
//! | `FREE` | Nobody's, and outside any section. |
//! | `SWEEPING` | Being checked by a thread that believes its owner dead. |
//! | other | The owner's process generation (high half) and kernel id (low half). |
//!
//! The kernel reuses ids, so a verdict of death can go stale. It is acted on only if it is reached
//! again under `SWEEPING`, when the slot cannot change hands. Nobody waits.

use super::rcu_reader::Reader;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::process::generation;

/// Neither of these has a generation, as none is 0.
const FREE: u64 = 0;
const SWEEPING: u64 = 1;
const GENERATION_SHIFT: u32 = 32;

fn owner_named(kernel_id: u32) -> u64 {
    u64::from(generation()) << GENERATION_SHIFT | u64::from(kernel_id)
}

/// The owner's kernel id, if it is a thread of this process.
fn kernel_id_of(owner: u64) -> Option<u32> {
    (owner >> GENERATION_SHIFT == u64::from(generation())).then_some(owner as u32)
}

/// Two cache lines, which some processors fetch as a pair. All-zero bytes are a free slot.
#[derive(Default)]
#[repr(C, align(128))]
pub struct Slot {
    pub reader: Reader,
    owner: AtomicU64,
}

impl Slot {
    /// Gives the slot to a thread, if it is free.
    pub fn try_take(&self, kernel_id: u32) -> bool {
        // Acquire pairs with the release in `free`.
        self.owner.load(Relaxed) == FREE
            && self.owner.compare_exchange(FREE, owner_named(kernel_id), Acquire, Relaxed).is_ok()
    }

    fn free(&self) {
        self.reader.abandon();
        // Release pairs with the acquire in `try_take`.
        self.owner.store(FREE, Release);
    }

    /// Frees the slot if its thread has gone, and says whether it did. An ancestor's thread counts
    /// as alive: after `_Fork`, which runs no handlers, it may be the one that came along.
    pub fn sweep(&self, has_exited: impl Fn(u32) -> bool) -> bool {
        let owner = self.owner.load(Relaxed);
        let is_gone = || kernel_id_of(owner).is_some_and(&has_exited);
        if !is_gone() || self.owner.compare_exchange(owner, SWEEPING, Relaxed, Relaxed).is_err() {
            return false;
        }
        // Meanwhile a new thread with the same id may have been given this very slot.
        if !is_gone() {
            self.owner.store(owner, Relaxed);
            return false;
        }
        self.free();
        true
    }

    /// In a forked child, for the forking thread's slot. Its sections stay open.
    pub fn keep_in_child(&self, kernel_id: u32) {
        self.owner.store(owner_named(kernel_id), Relaxed);
    }

    /// In a forked child, for every other slot.
    pub fn free_if_inherited(&self) {
        // A thread that an earlier `fork` handler started is already of this generation.
        let owner = self.owner.load(Relaxed);
        if owner != FREE && kernel_id_of(owner).is_none() {
            self.free();
        }
    }
}
