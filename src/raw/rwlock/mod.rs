//! The reader-writer lock, in the 56 bytes of glibc's.
//!
//! `state` has the table of the lock word, and `wait` the waiters' side. `bias` is a layer in front,
//! through which readers leave the word alone, and `upgrade` has what only the Rust API offers.
//!
//! | [`Kind`] | A new reader waits while | A write unlock wakes | Can starve |
//! |---|---|---|---|
//! | `PreferReaders` | a writer holds | all readers, or else a writer | writers, while reads overlap |
//! | `PreferWriters` | a writer holds or waits | a writer, or else all readers | readers, while writers wait |
//! | `PhaseFair` | a writer holds or waits | all readers, or else a writer | neither side |
//!
//! A reader that has been woken waits only for a writer that holds the lock. A thread only ever takes
//! a hold for itself, and no waiter is counted. So nothing is owed to one that is stopped, or that did
//! not come along into a forked child.

mod bias;
mod slots;
mod state;
mod upgrade;
mod wait;

use core::sync::atomic::AtomicU32 as Hint;

use self::state::*;
use self::wait::Role;
use super::mutex::Mutex;
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sys::clock::Deadline;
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
    /// Tells this life of the lock from all others. Set before the first bias.
    serial: AtomicU64,
    /// Left to the preload, as glibc shows the writer's thread id here.
    cur_writer: Hint,
    shared: u32,
    /// Counted reads since the last write or revocation.
    streak: Hint,
    /// Held with the upgradable hold.
    upgradable: Mutex,
    /// The table of the copy of this library that first biased the lock.
    table: AtomicU64,
    kind: u32,
    /// [`MOVABLE`](bias::MOVABLE), if the lock may move while it is held but is never copied.
    mobility: u32,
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
        /// A lock as C has them. It may be moved or copied while it is idle.
        pub fn new(kind: Kind, scope: Scope) -> Self {
            Self {
                state: AtomicU64::new(0),
                owner: AtomicU64::new(NO_OWNER),
                serial: AtomicU64::new(0),
                cur_writer: Hint::new(0),
                shared: matches!(scope, Scope::Shared) as u32,
                streak: Hint::new(0),
                upgradable: Mutex::new(),
                table: AtomicU64::new(0),
                kind: kind as u32,
                mobility: 0,
            }
        }
    }

    const_fn! {
        /// A private lock as Rust has them. It may be moved while it is held, and is never copied.
        pub fn movable(kind: Kind) -> Self {
            Self { mobility: bias::MOVABLE, ..Self::new(kind, Scope::Private) }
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
        state.has(WRITE_HOLD | READERS | REVOKING) || state.has(BIAS) && self.has_slot_holders()
    }

    /// Takes a read hold. Fails with `ETIMEDOUT`, `EDEADLK` if the caller is the writer, or
    /// `EAGAIN` if there are too many holds.
    #[inline(always)]
    pub fn read(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.read_counted(Role::Reader, deadline) }
    }

    /// [`read`](Self::read), but past waiting writers whatever the lock's kind, so that it can nest.
    #[inline]
    pub fn read_recursive(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.enter_slot() { Ok(()) } else { self.read_counted(Role::NestedReader, deadline) }
    }

    #[inline(never)]
    fn read_counted(&self, role: Role, deadline: Option<Deadline>) -> Result<(), Errno> {
        if !self.count_in() {
            self.wait(role, deadline)?;
        }
        self.note_read();
        Ok(())
    }

    /// Fails with `EBUSY` where [`read`](Self::read) would wait for a holder, or with `EAGAIN`.
    #[inline]
    pub fn try_read(&self) -> Result<(), Errno> {
        if self.enter_slot() || self.count_in() { Ok(()) } else { self.try_as(Role::Reader) }
    }

    /// Fails with `EBUSY` only if a writer holds the lock, or with `EAGAIN`.
    #[inline]
    pub fn try_read_recursive(&self) -> Result<(), Errno> {
        if self.enter_slot() || self.count_in() { Ok(()) } else { self.try_as(Role::NestedReader) }
    }

    /// Counts a read hold if no writer or waiter is about.
    #[inline(always)]
    fn count_in(&self) -> bool {
        self.change_quietly(|readers| readers < MAX_READERS, 1)
    }

    #[inline(always)]
    fn change_quietly(&self, is_allowed: impl Fn(i64) -> bool, readers: i64) -> bool {
        let next = |word| {
            let is_quiet = !State(word).has(!(READERS | BIAS)) && is_allowed(State(word).readers());
            is_quiet.then(|| State(word).plus_readers(readers).0)
        };
        // As in `replace`.
        self.state.fetch_update(SeqCst, Acquire, next).is_ok()
    }

    /// Releases a read hold, which any thread may have taken. Fails with `EPERM` if a writer holds the
    /// lock, or `EINVAL` if nobody does.
    #[inline(always)]
    pub fn unlock_read(&self) -> Result<(), Errno> {
        if self.leave_slot() { Ok(()) } else { self.unlock_counted() }
    }

    #[inline(never)]
    fn unlock_counted(&self) -> Result<(), Errno> {
        if self.change_quietly(|readers| readers > 0, -1) {
            return Ok(());
        }
        let has_holds = |state: State| state.readers() > 0 || state.has(REVOKING);
        loop {
            match self.update(|state| has_holds(state).then(|| state.plus_readers(-1))) {
                Ok(_) => return Ok(()),
                // The hold may be in another thread's slot.
                Err(state) if state.has(BIAS) => self.revoke_bias(),
                Err(state) => {
                    return Err(if state.has(WRITER) { libc::EPERM } else { libc::EINVAL });
                }
            }
        }
    }

    /// Takes the write hold. Fails with `ETIMEDOUT`, or `EDEADLK` if the caller has it.
    #[inline(always)]
    pub fn write(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        if self.write_unopposed() { Ok(()) } else { self.wait(Role::Writer, deadline) }
    }

    /// Takes the write hold if nobody holds the lock.
    #[inline]
    pub fn try_write(&self) -> bool {
        // A try that must fail leaves the bias alone.
        self.write_unopposed() || self.load().readers() <= 0 && self.try_as(Role::Writer).is_ok()
    }

    /// The first step of [`write`](Self::write), which may fail even on a free lock. It makes no call.
    #[inline(always)]
    pub fn write_unopposed(&self) -> bool {
        let caller = if self.is_shared() { NO_OWNER } else { thread::known_identity() };
        let is_taken = caller != NO_OWNER && self.replace(State(0), State(WRITE_HOLD));
        if is_taken {
            self.move_in(caller);
        }
        is_taken
    }

    #[inline(always)]
    fn move_in(&self, writer: u64) {
        self.owner.store(writer, Relaxed);
        self.streak.store(0, Relaxed);
    }

    /// Releases the write hold, which the caller must have.
    #[inline(always)]
    pub fn unlock_write(&self) {
        self.owner.store(NO_OWNER, Relaxed);
        if !self.replace(State(WRITE_HOLD), State(0)) {
            self.end_write(0);
        }
    }

    /// Turns the caller's write hold into a read hold, with no writer in between.
    pub fn downgrade(&self) {
        self.owner.store(NO_OWNER, Relaxed);
        self.end_write(1);
    }

    #[cold]
    fn end_write(&self, readers: i64) {
        let _ = self.update(|state| Some(state.without(WRITE_HOLD).plus_readers(readers)));
    }

    /// Releases the caller's hold, of either kind. Fails as [`unlock_read`](Self::unlock_read) does.
    #[inline(always)]
    pub fn unlock(&self) -> Result<(), Errno> {
        if !self.is_written_by_caller() {
            return self.unlock_read();
        }
        self.unlock_write();
        Ok(())
    }

    #[inline]
    fn caller(&self) -> u64 {
        if self.is_shared() { thread::kernel_id().into() } else { thread::identity() }
    }

    #[inline(always)]
    fn is_written_by_caller(&self) -> bool {
        let owner = self.owner.load(Relaxed);
        owner != NO_OWNER && owner == self.caller()
    }

    fn kind(&self) -> Kind {
        Kind::from_number(self.kind)
    }

    /// The readers' futex, and the writers'.
    fn futexes(&self) -> (Futex, Futex) {
        let scope = if self.is_shared() { Scope::Shared } else { Scope::Private };
        (Futex::high_half(&self.state, scope), Futex::low_half(&self.state, scope))
    }

    #[inline(always)]
    fn load(&self) -> State {
        // Acquire pairs with `replace`.
        State(self.state.load(Acquire))
    }

    #[inline(always)]
    fn replace(&self, old: State, new: State) -> bool {
        // Acquires and releases, pairing with itself and `load`. SeqCst pairs with `enter_slot`.
        self.state.compare_exchange(old.0, new.0, SeqCst, Acquire).is_ok()
    }

    /// Makes that `change`, sends the wake-ups that it calls for, and returns the new state. It fails
    /// with the state that `change` refused. This may be a release: nothing touches the lock after it.
    fn update(&self, mut change: impl FnMut(State) -> Option<State>) -> Result<State, State> {
        let ((readers, writers), kind) = (self.futexes(), self.kind());
        let mut found = self.load();
        loop {
            let old = found.migrated(self.is_shared());
            let (new, wake_up) = change(old).ok_or(old)?.plan(old, kind);
            // As in `replace`.
            match self.state.compare_exchange(found.0, new.0, SeqCst, Acquire) {
                Ok(_) => {
                    wake_up.send(readers, writers);
                    return Ok(new);
                }
                Err(word) => found = State(word),
            }
        }
    }
}
