//! The reader-writer lock, in the 56 bytes of glibc's.
//!
//! A reader either counts itself in `state` or, while the lock is biased, puts the lock's key in a
//! table of `slots` and leaves the lock's cache line alone. A run of reads turns the bias on, and
//! a writer revokes it. Process-shared locks are never biased.
//!
//! | Part of `state` | Meaning | If it is stale |
//! |---|---|---|
//! | `WRITER` | Held for writing. Then there are no readers, and `SLOTS` is clear. | |
//! | `READERS` | Counted read holds. With the slot holders they make up all read holds. | |
//! | `READERS_ASLEEP` | Readers may be asleep. | One futile wake-up |
//! | `WRITERS_ASLEEP` | Writers may be asleep. A woken writer sets it again for the rest. | The same |
//! | `READERS_NEXT` | Writers leave the free lock to a reader that has slept. | It lapses |
//! | `WRITERS_NEXT` | A writer waits, so new readers keep out. Never where readers are preferred. | It lapses |
//! | `SLEEPER_NEXT` | After a fair unlock: writers leave the free lock to one that was woken. | It lapses |
//! | `UPGRADING` | The upgradable reader waits for the others to leave, and no other writer may enter. | |
//! | `BIAS` | Readers may use slots. It implies `SLOTS`. | |
//! | `SLOTS`, `EPOCH` | There may be slot holders, and the number of the bias that let them in. | |
//! | `ROAMING` | A thread released another's slot hold, which makes `READERS` negative. No more bias. | |
//!
//! Invariants:
//! - A thread only ever takes a hold for itself, and no waiter is counted. So nothing is owed to one
//!   that is stopped, or that did not come along into a forked child.
//! - The `NEXT` flags reserve a free lock, but only for a grace period: see `wait`.
//! - A revoked epoch is never biased again. So its slot holders only leave, and any thread that
//!   counts none may end it.
//!
//! | [`Kind`] | A reader waits while | A write unlock wakes | Can starve |
//! |---|---|---|---|
//! | `PreferReaders` | a writer holds | all readers, and writers too unless it is the readers' turn | writers |
//! | `PreferWriters` | a writer holds or waits | a writer, or else all readers | readers |
//! | `PhaseFair` | a writer holds or waits, until a write has ended | all readers, or else a writer | neither side |
//!
//! In each kind, a running writer may take a free lock ahead of a sleeping one.

mod fair;
mod gate;
#[cfg(not(loom))]
mod leftover;
mod peers;
mod read;
mod slots;
mod state;
mod upgrade;
mod wait;
mod wake;
mod write;

use core::sync::atomic::AtomicU32 as Hint;

use self::gate::Gate;
use self::slots::{Key, Table};
use self::state::*;
use crate::arch::Ordering::{Acquire, Relaxed, SeqCst};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::futex::{Futex, Scope};
use crate::sys::{Errno, thread};

pub use self::state::Kind;

/// Where a lock keeps its [`Kind`].
pub const KIND_OFFSET: usize = 48;

const NO_OWNER: u64 = 0;

/// All-zero bytes are a free, process-private lock that prefers readers. Any value of a `Hint` is
/// safe, so the models do not follow them.
#[derive(Debug, Default)]
#[repr(C)]
pub struct RwLock {
    state: AtomicU64,
    /// The writer that holds it.
    owner: AtomicU64,
    /// Tells this life of the lock from others at its address. Set before the first bias.
    serial: AtomicU64,
    /// Left to the preload, as glibc shows the writer's thread id here.
    cur_writer: Hint,
    shared: u32,
    /// Counted reads since the last write, bias or revocation.
    streak: Hint,
    /// Only process-private locks use it.
    gate: Gate,
    /// The table of the copy of this library that first biased the lock. Tables are never unmapped.
    table: AtomicU64,
    kind: u32,
    /// Counts biases, and the writes that readers of a phase-fair lock have slept through.
    rounds: AtomicU32,
}

// Where glibc's locks keep the same things.
#[cfg(not(loom))]
const _: () = {
    assert!(core::mem::offset_of!(RwLock, cur_writer) == 24);
    assert!(core::mem::offset_of!(RwLock, shared) == 28);
    assert!(core::mem::offset_of!(RwLock, kind) == KIND_OFFSET);
};

impl RwLock {
    const_fn! {
        pub fn new(kind: Kind, scope: Scope) -> Self {
            Self {
                state: AtomicU64::new(0),
                owner: AtomicU64::new(NO_OWNER),
                serial: AtomicU64::new(0),
                cur_writer: Hint::new(0),
                shared: matches!(scope, Scope::Shared) as u32,
                streak: Hint::new(0),
                gate: Gate::new(),
                table: AtomicU64::new(0),
                kind: kind as u32,
                rounds: AtomicU32::new(0),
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
        self.holders(state).is_some() || self.is_upgrading(state)
    }

    /// Releases the caller's hold, of either kind. Fails with `EPERM` if another thread holds it
    /// for writing, or `EINVAL` if it is free: it may as well never have been initialized.
    #[inline(always)]
    pub fn unlock(&self) -> Result<(), Errno> {
        match self.owner.load(Relaxed) {
            NO_OWNER => self.unlock_read(),
            owner if !self.is_shared() && owner == thread::known_identity() => {
                self.unlock_write();
                Ok(())
            }
            _ => self.unlock_if_writer().into(),
        }
    }

    #[inline(never)]
    fn unlock_if_writer(&self) -> Status {
        self.is_written_by_caller().then(|| self.unlock_write()).ok_or(libc::EPERM).into()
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
    fn is_written_by_caller(&self) -> bool {
        self.owner.load(Relaxed) == self.caller()
    }

    #[inline]
    fn is_upgrading(&self, state: State) -> bool {
        state.0 & WRITE_HOLD == UPGRADING && !self.is_shared()
    }

    /// What the slot holders of `state`'s epoch have put in the table.
    #[inline(always)]
    fn key(&self, state: State) -> Key {
        Key::new(core::ptr::from_ref(self).addr(), self.serial.load(Relaxed) ^ state.epoch())
    }

    /// The lock's table, once `SLOTS` has been seen.
    #[inline(always)]
    fn table(&self) -> &'static Table {
        // SAFETY: a table's address was stored before `SLOTS` was first set.
        unsafe { &*core::ptr::with_exposed_provenance(self.table.load(Relaxed) as usize) }
    }

    /// The entries in the table, including those whose holds other threads have released.
    fn slot_entries(&self, state: State) -> i64 {
        if state.has(SLOTS) { self.table().count(self.key(state)) } else { 0 }
    }

    /// Who holds the lock. `None` stays true for as long as the word is `state`, if that is unbiased.
    #[inline]
    fn holders(&self, state: State) -> Option<Obstacle> {
        if self.slot_entries(state) > state.disowned_entries() {
            Some(Obstacle::SlotHolders)
        } else {
            (!state.is_open()).then_some(Obstacle::Holders)
        }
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
        // Acquires and releases, pairing with itself and `load`. SeqCst pairs with `slots::claim`.
        let result = self.state.compare_exchange(old.0, new.0, SeqCst, Acquire);
        result.map_err(|found| *old = State(found)).is_ok()
    }
}

/// A result as C has it, 0 or the error number, so that a C function can end by jumping to a slow
/// path that returns one. Then its fast path has no registers to save.
struct Status(Errno);

impl From<Result<(), Errno>> for Status {
    #[inline(always)]
    fn from(result: Result<(), Errno>) -> Self {
        Self(result.err().unwrap_or(0))
    }
}

impl From<Status> for Result<(), Errno> {
    #[inline(always)]
    fn from(Status(error): Status) -> Self {
        if error == 0 { Ok(()) } else { Err(error) }
    }
}

/// What keeps a thread out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    /// A writer or counted readers.
    Holders,
    SlotHolders,
    /// The lock is free, but it is another waiter's turn.
    Reservation,
}
