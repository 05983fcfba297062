//! The reader-writer lock, in the 56 bytes of glibc's.
//!
//! A reader either counts itself in `state` or, while the lock is biased, puts the lock's key in a
//! table of `slots` and leaves the lock's cache line alone. A run of reads turns the bias on, and
//! a writer turns it off. Process-shared locks are never biased.
//!
//! | Part of `state` | Meaning |
//! |---|---|
//! | `WRITER` | Held for writing. Then there are no readers, and `SLOTS` is clear. |
//! | `READERS` | Counted read holds. With the slot holders they make up all read holds. |
//! | `WAITING_WRITERS`, `WAITING_READERS` | Threads that may be asleep. Any beyond 32,767 poll. |
//! | `PHASE` | Flips when all waiting readers are admitted: made holders in one step. |
//! | `WAKING` | A waiter is awake, and clears this when it takes the lock, sleeps or leaves. |
//! | `HUNGRY` | A woken reader lost to a writer, so the next write unlock admits the readers. |
//! | `BIAS` | Readers may use slots. It implies `SLOTS`. |
//! | `SLOTS` | There may be slot holders. |
//! | `DRAINING` | One writer is briefly counting slot holders. It keeps `BIAS` and writers out. |
//! | `STALLED` | A writer sleeps until a slot holder leaves; counted readers need not wake it. |
//! | `ROAMING` | A thread released another's slot hold, which makes `READERS` negative. No more bias. |
//!
//! Invariants:
//! - If writers wait and only slot holders could be in their way, `WAKING` or `STALLED` is set.
//! - A writer sleeps under `STALLED` only for a span at a time, as a slot holder that leaves with a
//!   plain store can miss its request for a wake-up.
//! - `PHASE` cannot flip twice unseen: an admitted reader keeps writers out until it has returned.
//! - A forked child forgets the waiters before it admits or defers to any. Holds stay held.
//!
//! All sleep on the low half of `state`, so the kernel picks the next by priority, then by arrival.
//!
//! | [`Kind`] | A reader waits while | After a writer comes | Can starve |
//! |---|---|---|---|
//! | `PreferReaders` | a writer holds | the kernel's pick; if a reader, all readers | writers |
//! | `PreferWriters` | a writer holds or waits | a writer, if any waits | readers |
//! | `PhaseFair` | a writer holds or waits | all waiting readers | neither side |
//!
//! In each kind, a running writer may take a free lock ahead of a sleeping one.

mod read;
mod slots;
mod state;
mod write;

use core::sync::atomic::AtomicU32;

use self::slots::{Key, Table};
use self::state::*;
use super::lineage::Lineage;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sys::clock::{MILLISECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::{Errno, thread};

/// Who goes first when readers and writers both want the lock. The values are glibc's, if any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    PreferReaders = 0,
    PreferWriters = 2,
    PhaseFair = 3,
}

impl Kind {
    /// As in glibc, 1 (`PTHREAD_RWLOCK_PREFER_WRITER_NP`) lets readers pass a waiting writer.
    #[inline]
    pub fn from_number(number: u32) -> Self {
        match number {
            2 => Self::PreferWriters,
            3 => Self::PhaseFair,
            _ => Self::PreferReaders,
        }
    }
}

/// Where a lock keeps its [`Kind`].
pub const KIND_OFFSET: usize = 48;

const READER_LANE: u32 = 1;
const WRITER_LANE: u32 = 2;
const OVERFLOW_LANE: u32 = 4;
/// How often a waiter looks while there are too many to count.
const OVERFLOW_NAP: Nanos = 10 * MILLISECOND;

/// All-zero bytes are a free, process-private lock that prefers readers.
#[derive(Debug, Default)]
#[repr(C)]
pub struct RwLock {
    state: AtomicU64,
    /// The writer that holds it, or 0.
    owner: AtomicU64,
    /// Part of the key. Set before the first bias, and cleared only while `SLOTS` is clear.
    serial: AtomicU64,
    /// Counted reads since the last write. Any value is safe, so the models do not follow it.
    streak: AtomicU32,
    shared: u32,
    lineage: Lineage,
    /// The table of the copy of this library that first biased the lock. That copy must stay
    /// loaded while the lock lives.
    table: AtomicU64,
    kind: u32,
}

// Where glibc's locks say that they are shared, and its static initializers put the kind.
#[cfg(not(loom))]
const _: () = {
    assert!(core::mem::offset_of!(RwLock, shared) == 28);
    assert!(core::mem::offset_of!(RwLock, kind) == KIND_OFFSET);
};

impl RwLock {
    const_fn! {
        pub fn new(kind: Kind, scope: Scope) -> Self {
            Self {
                state: AtomicU64::new(0),
                owner: AtomicU64::new(0),
                serial: AtomicU64::new(0),
                streak: AtomicU32::new(0),
                shared: matches!(scope, Scope::Shared) as u32,
                lineage: Lineage::new(),
                table: AtomicU64::new(0),
                kind: kind as u32,
            }
        }
    }

    /// Also right for a lock that glibc initialized.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.shared != 0
    }

    pub fn is_write_locked(&self) -> bool {
        self.load().has(WRITER)
    }

    /// Whether anybody holds it. This changes nothing, and may be out of date at once.
    pub fn is_locked(&self) -> bool {
        let state = self.load();
        state.has(WRITER) || state.readers() + self.slot_holders(state) > 0
    }

    /// Releases the caller's hold, of either kind. Fails with `EPERM` if another thread holds it
    /// for writing, or `EINVAL` if it is free: it may as well never have been initialized.
    #[inline(always)]
    pub fn unlock(&self) -> Result<(), Errno> {
        if self.leave_slot() { Ok(()) } else { self.unlock_otherwise() }
    }

    #[inline(never)]
    fn unlock_otherwise(&self) -> Result<(), Errno> {
        if self.leave_wanted_slot() {
            return Ok(());
        }
        let state = self.load();
        if !state.has(WRITER) {
            return self.unlock_counted(state);
        }
        if !self.is_written_by_caller(state) {
            return Err(libc::EPERM);
        }
        self.unlock_write();
        Ok(())
    }

    #[inline]
    fn kind(&self) -> Kind {
        Kind::from_number(self.kind)
    }

    #[inline]
    fn caller(&self) -> u64 {
        if self.is_shared() { thread::kernel_id().into() } else { thread::identity() }
    }

    #[inline]
    fn is_written_by_caller(&self, state: State) -> bool {
        state.has(WRITER) && self.owner.load(Relaxed) == self.caller()
    }

    #[inline]
    fn key(&self) -> Key {
        Key::new(core::ptr::from_ref(self).addr(), self.serial.load(Relaxed))
    }

    /// The lock's table, once `SLOTS` has been seen.
    #[inline(always)]
    fn table(&self) -> &Table {
        // SAFETY: a static's address was stored before `SLOTS` was first set.
        unsafe { &*core::ptr::with_exposed_provenance(self.table.load(Relaxed) as usize) }
    }

    fn slot_holders(&self, state: State) -> i64 {
        if state.has(SLOTS) { self.table().count(self.key()) } else { 0 }
    }

    #[inline]
    fn futex(&self) -> Futex {
        Futex::low_half(&self.state, if self.is_shared() { Scope::Shared } else { Scope::Private })
    }

    #[inline]
    fn load(&self) -> State {
        // Acquire pairs with `replace`.
        State(self.state.load(Acquire))
    }

    /// Every write to `state`. On failure, `old` becomes the value found.
    #[inline]
    fn replace(&self, old: &mut State, new: State) -> bool {
        // Acquires and releases, pairing with itself and `load`. SeqCst pairs with `Table::claim`.
        let result = self.state.compare_exchange(old.0, new.0, SeqCst, Acquire);
        result.map_err(|found| *old = State(found)).is_ok()
    }

    /// [`replace`](Self::replace), and then the wake-ups that the change calls for. This may be a
    /// releasing write: nothing touches the lock after it.
    #[inline]
    fn publish(&self, old: &mut State, new: State) -> bool {
        if old.has(WAITERS) { self.publish_to_waiters(old, new) } else { self.replace(old, new) }
    }

    #[cold]
    fn publish_to_waiters(&self, old: &mut State, new: State) -> bool {
        let (futex, kind) = (self.futex(), self.kind());
        let wake_one = new.needs_wake_up(kind);
        if !self.replace(old, if wake_one { new.with(WAKING) } else { new }) {
            return false;
        }
        let admitted = old.has(PHASE) != new.has(PHASE);
        // The last waiting writer gave up, so the readers behind it can let themselves in.
        let unblocked = kind != Kind::PreferReaders
            && new.has(WAITING_READERS)
            && old.blocks_readers(kind)
            && !new.blocks_readers(kind);
        if admitted || unblocked {
            futex.lanes(READER_LANE).wake(ALL);
        }
        if wake_one {
            let either = if kind == Kind::PreferReaders { READER_LANE } else { 0 };
            futex.lanes(WRITER_LANE | either).wake(1);
        }
        true
    }

    /// Publishes `change` of the current state, which it returns.
    fn update(&self, change: impl Fn(State) -> State) -> State {
        let mut state = self.load();
        loop {
            let new = change(state);
            if self.publish(&mut state, new) {
                return new;
            }
        }
    }

    /// Comes before anything that sets a bias or a waiter's bits, or acts on those bits.
    fn forget_ancestors(&self) {
        let forget = || {
            let gone = WAITERS | WAKING | HUNGRY | DRAINING | STALLED;
            if !self.update(|state| state.without(gone)).has(SLOTS) {
                // A vanished reader may have been about to take back its entry.
                self.serial.store(0, Relaxed);
            }
        };
        if !self.is_shared() {
            self.lineage.adopt(forget);
        }
    }
}
