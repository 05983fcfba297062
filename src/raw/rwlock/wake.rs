//! Whom a change of the lock word wakes.
//!
//! All sleep on the word's low half, each side with a futex bit of its own. Readers are woken all at once,
//! and writers by priority and then by arrival. If the side whose turn it is has nobody asleep in the
//! kernel, as when its waiters are stopped in signal handlers, the wake-up goes to the other side.

use super::state::*;
use super::{RwLock, peers};
use crate::arch::Ordering::Relaxed;
use crate::sys::futex::{ALL, Futex};

pub const WRITERS_BIT: u32 = 8;
pub const READERS_BIT: u32 = 16;
/// An upgrade listens here too, as the writer that the kernel picks cannot go before it.
pub const UPGRADE_BIT: u32 = 32;

/// How many sleepers of each side to wake.
#[derive(Clone, Copy)]
enum Wakes {
    /// The kernel's pick of all sleepers goes first, as it may preempt the caller.
    PickThenBoth,
    Both {
        writers: u32,
        readers: u32,
    },
    WritersOrElse {
        writers: u32,
        readers: u32,
    },
    ReadersOrElse {
        writers: u32,
    },
}

impl Wakes {
    fn send(self, futex: Futex) {
        let wake = |bitset, count| count > 0 && futex.bitset(bitset).wake(count) > 0;
        let _ = match self {
            Self::PickThenBoth => {
                wake(WRITERS_BIT | READERS_BIT, 1) && wake(READERS_BIT, ALL) | wake(WRITERS_BIT, 1)
            }
            Self::Both { writers, readers } => {
                wake(WRITERS_BIT, writers) | wake(READERS_BIT, readers)
            }
            Self::WritersOrElse { writers, readers } => {
                wake(WRITERS_BIT, writers) || wake(READERS_BIT, readers)
            }
            Self::ReadersOrElse { writers } => wake(READERS_BIT, ALL) || wake(WRITERS_BIT, writers),
        };
    }
}

/// The wake-ups that `state` calls for, and the state once they are owed no longer.
fn plan(state: State, kind: Kind, ends_write: bool) -> (State, Wakes) {
    let (readers, writers) = (state.has(READERS_ASLEEP), state.has(WRITERS_ASLEEP));
    let ends_phase = ends_write && kind == Kind::PhaseFair;
    let readers_wait = state.has(WRITER) || state.holds_back_readers(kind) && !ends_phase;

    if !state.is_open() {
        // No reader sleeps while others read, as they may be waiting for each other. A writer that
        // should be holding back new readers is woken to say so.
        let readers = readers && !readers_wait;
        let writers = writers && kind != Kind::PreferReaders && !state.has(WRITER | WRITERS_NEXT);
        let served = (READERS_ASLEEP * u64::from(readers)) | (WRITERS_ASLEEP * u64::from(writers));
        let wakes = Wakes::Both { writers: writers.into(), readers: ALL * u32::from(readers) };
        (state.without(served), wakes)
    } else if readers && writers && kind == Kind::PreferReaders && !state.has(READERS_NEXT) {
        // It is nobody's turn. The readers stay flagged, in case the pick is through before they are woken.
        (state.without(WRITERS_ASLEEP), Wakes::PickThenBoth)
    } else if readers && !readers_wait && (kind == Kind::PreferReaders || ends_phase || !writers) {
        let turn = READERS_NEXT * u64::from(ends_write && kind != Kind::PreferWriters);
        (state.without(READERS_ASLEEP).with(turn), Wakes::ReadersOrElse { writers: writers.into() })
    } else {
        // If no writer wakes, the readers must see whether its turn lapses. Clearing a flag also stops
        // one that is about to sleep, since the futex does not show the count of holders.
        let served = if writers { WRITERS_ASLEEP } else { READERS_ASLEEP };
        let readers = ALL * u32::from(readers);
        (state.without(served), Wakes::WritersOrElse { writers: writers.into(), readers })
    }
}

impl RwLock {
    /// [`replace`](Self::replace), and then the wake-ups that `new` calls for. This may be a
    /// releasing write: nothing touches the lock after it.
    #[inline]
    pub(super) fn publish(&self, old: &mut State, new: State) -> bool {
        match new.has(ASLEEP) || old.has_peers() {
            true => self.publish_to_sleepers(old, new),
            false => self.replace(old, new),
        }
    }

    #[cold]
    fn publish_to_sleepers(&self, old: &mut State, new: State) -> bool {
        let (futex, kind) = (self.futex(), self.kind());
        let ends_write = old.has(WRITER) && !new.has(WRITER);
        if ends_write && kind == Kind::PhaseFair && new.has(READERS_ASLEEP) {
            self.rounds.fetch_add(1, Relaxed);
        }
        let may_upgrade = self.is_upgrading(new) && new.has(WRITERS_ASLEEP);
        let (new, wakes) = plan(new.admit_peers(kind, ends_write), kind, ends_write);
        let (new, peer_bitset) = peers::plan(*old, new);
        let replaced = self.replace(old, new);
        if replaced {
            if may_upgrade && (new.is_open() || !new.has(WRITERS_ASLEEP)) {
                futex.bitset(UPGRADE_BIT).wake(1);
            }
            wakes.send(futex);
            if peer_bitset != 0 {
                futex.bitset(peer_bitset).wake(ALL);
            }
        }
        replaced
    }

    /// Publishes `change` of the current state, which it returns.
    pub(super) fn update(&self, change: impl Fn(State) -> State) -> State {
        let mut state = self.load();
        loop {
            let new = change(state);
            if self.publish(&mut state, new) {
                return new;
            }
        }
    }
}
