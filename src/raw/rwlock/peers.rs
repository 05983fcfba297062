//! Process-shared locks beside *peers*: processes that run the first release, whose waiters count
//! themselves in the word. Without such a peer, nothing here has any effect.
//!
//! | A peer's part of the word | Meaning |
//! |---|---|
//! | `WAITING_WRITERS`, `WAITING_READERS` | Its waiters. They lie where a private lock has `EPOCH`. |
//! | `PHASE` | Flips when all its waiting readers are admitted: made holders in one step. |
//! | `WAKING` | A waiter is awake, so its unlocks wake nobody. |
//!
//! To a peer, the `ASLEEP` flags are the top of its count of waiting writers. So its unlocks wake one
//! sleeper, or all that listen for readers, and ours then pass it on. It takes `READERS_NEXT` to mean
//! what we do, keeps `WRITERS_NEXT` without heeding it, and may clear `NOT_A_PEER`.

use super::RwLock;
use super::state::*;
use crate::sys::Errno;
use crate::sys::clock::Deadline;
use crate::sys::futex::Wake;

const PHASE: u64 = 1 << 5;
const WAKING: u64 = 1 << 6;
const WAITING_READER: u64 = 1 << 24;
const WAITING_WRITERS: u64 = EPOCH & (WAITING_READER - 1);
const WAITING_READERS: u64 = EPOCH & !WAITING_WRITERS;

const READERS_BIT: u32 = 1;
const WRITERS_BIT: u32 = 2;
/// All our sleepers listen to these too.
pub const BITSET: u32 = READERS_BIT | WRITERS_BIT;

impl State {
    /// Whether any of a peer's `bits` is set.
    #[inline]
    fn shows(self, bits: u64) -> bool {
        self.has(bits) && !self.has(SLOTS)
    }

    #[inline]
    pub fn has_peers(self) -> bool {
        self.shows(WAITING_WRITERS | WAITING_READERS | WAKING)
    }

    /// Whether a writer waits, ours or a peer's, that new readers must not pass.
    #[inline]
    pub fn holds_back_readers(self, kind: Kind) -> bool {
        self.has(WRITERS_NEXT) || self.shows(WAITING_WRITERS) && kind != Kind::PreferReaders
    }

    /// Takes out a phase that no reader is watching. The lock must be free.
    pub fn without_idle_phase(self) -> Self {
        if self.has(WAITING_READERS) { self } else { self.without(PHASE) }
    }

    /// Makes the peers' waiting readers holders, if it is their turn.
    pub fn admit_peers(self, kind: Kind, ends_write: bool) -> Self {
        let is_due = match kind {
            Kind::PreferReaders => !self.has(WRITER),
            Kind::PreferWriters => ends_write && !self.has(WAITING_WRITERS),
            Kind::PhaseFair => ends_write,
        };
        if !is_due || !self.shows(WAITING_READERS) {
            return self;
        }
        let holds = (self.0 & WAITING_READERS) / WAITING_READER * READER;
        Self(self.0 ^ PHASE).without(WAITING_READERS | READERS_NEXT).plus(holds)
    }
}

/// The bitset with which a change from `old` to `new` must wake all, and the state to go with that.
pub fn plan(old: State, new: State) -> (State, u32) {
    // They may have been admitted, or held back by no more than our flags.
    let readers = old.shows(WAITING_READERS) && State(old.0 ^ new.0).has(PHASE | old.0 & ASLEEP);
    let bitset = READERS_BIT * u32::from(readers);
    match new.is_open() && new.shows(WAITING_WRITERS) {
        // The flag also changes the half of the word that they sleep on.
        true => (new.with(WAKING), bitset | WRITERS_BIT),
        false => (new.without(WAKING), bitset),
    }
}

impl RwLock {
    /// Where readers are preferred, a peer's write unlock may let in only the readers that it has
    /// counted. So a reader behind such a writer waits as a peer's would. `None` if it need not.
    pub(super) fn read_as_peer(
        &self,
        mut state: State,
        deadline: Option<Deadline>,
    ) -> Option<Result<(), Errno>> {
        let is_needed = state.0 & WRITE_HOLD == WRITER && self.kind() == Kind::PreferReaders;
        let has_room = state.0 & WAITING_READERS != WAITING_READERS;
        let (phase, mut wake) = (state.has(PHASE), Wake::Changed);
        let counted = state.plus(WAITING_READER).without(WAKING);
        if !(is_needed && has_room && self.replace(&mut state, counted)) {
            return None;
        }
        state = counted;
        while state.has(PHASE) == phase {
            let new = match wake {
                // To publish a lock with no writer is to admit all, this reader too.
                _ if !state.has(WRITER) => state,
                Wake::TimedOut => state.minus(WAITING_READER),
                Wake::Woken => state.with(READERS_NEXT),
                _ => state,
            };
            if !self.publish(&mut state, new) {
                continue;
            }
            if !new.has(WRITER) {
                break;
            }
            if wake == Wake::TimedOut {
                return Some(Err(libc::ETIMEDOUT));
            }
            wake = self.futex().bitset(READERS_BIT).wait(new.0 as u32, deadline);
            state = self.load();
        }
        Some(Ok(()))
    }
}
