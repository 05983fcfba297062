//! The lock word, and whom each change of it wakes.
//!
//! | Part | Meaning | If it is stale |
//! |---|---|---|
//! | `WRITER` | Held for writing. | |
//! | `INTENT` | No other writer may enter. It is set with `WRITER`, and alone during an upgrade. | |
//! | `READERS` | Counted read holds. It can be negative only with `REVOKING`. | |
//! | `BIAS` | There may be more read holds, in [slots](super::bias). No waiter's part is set. | |
//! | `REVOKING` | A thread is adding those to `READERS`. This counts as a read hold. | |
//! | `WRITERS_ASLEEP` | Writers may be asleep on the low half. A woken one sets it again. | A futile wake-up |
//! | `READERS_ASLEEP` | Readers may be asleep on the high half. | The same |
//! | `PARKING` | Set with that, and cleared by every release, so that no reader falls asleep across one. | Nothing |
//! | `WRITER_WAITS` | New readers keep out. It is never set where readers are preferred. | It lapses on a free lock. |
//! | `TURNS` | A [reservation](crate::raw::reservation) of the free lock for writers that have been woken. | It lapses. |
//! | `READERS_TURN` | The same for readers, who all fit in one turn. | It lapses. |
//!
//! A waiter withdraws its part of the last three as it enters or gives up. The parts lie where earlier
//! releases had their like, since a lock may have been left in a file.

use crate::raw::reservation::MAX_TURNS;
use crate::sys::futex::{ALL, Futex};

pub const WRITER: u64 = 1;
pub const BIAS: u64 = 1 << 2;
pub const WRITER_WAITS: u64 = 1 << 4;
pub const INTENT: u64 = 1 << 7;
pub const READERS_TURN: u64 = 1 << 8;
const TURN: u64 = 1 << 9;
pub const TURNS: u64 = MAX_TURNS as u64 * TURN;
pub const WRITERS_ASLEEP: u64 = 1 << 22;
pub const READERS_ASLEEP: u64 = 1 << 32;
pub const PARKING: u64 = 1 << 33;
pub const REVOKING: u64 = 1 << 38;
pub const READER: u64 = 1 << 39;
pub const READERS: u64 = !(READER - 1);

pub const WRITE_HOLD: u64 = WRITER | INTENT;
const ASLEEP: u64 = WRITERS_ASLEEP | READERS_ASLEEP;
pub const WAITERS: u64 = ASLEEP | PARKING | WRITER_WAITS | TURNS | READERS_TURN;
const KNOWN: u64 = WRITE_HOLD | READERS | BIAS | REVOKING | WAITERS;

/// The most counted read holds. The rest of the field is room for those in slots.
pub const MAX_READERS: i64 = 1 << 23;

/// The futex bits of the writers and of an upgrade, who all take a plain wake-up.
pub const WRITER_BIT: u32 = 1;
pub const UPGRADE_BIT: u32 = 2;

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

/// A value of the lock word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub u64);

impl State {
    /// Whether any of `bits` is set.
    #[inline]
    pub fn has(self, bits: u64) -> bool {
        self.0 & bits != 0
    }

    pub fn with(self, bits: u64) -> Self {
        Self(self.0 | bits)
    }

    pub fn without(self, bits: u64) -> Self {
        Self(self.0 & !bits)
    }

    #[inline]
    pub fn readers(self) -> i64 {
        self.0 as i64 >> READER.trailing_zeros()
    }

    #[inline]
    pub fn plus_readers(self, count: i64) -> Self {
        Self(self.0.wrapping_add((count as u64).wrapping_mul(READER)))
    }

    pub fn turns(self) -> u32 {
        ((self.0 & TURNS) / TURN) as u32
    }

    pub fn with_turns(self, turns: u32) -> Self {
        self.without(TURNS).with(u64::from(turns) * TURN)
    }

    /// Whether nobody reads or writes.
    pub fn is_free(self) -> bool {
        !self.has(WRITER | READERS | BIAS | REVOKING)
    }

    /// Without what glibc or an earlier release may have left in a stored lock. glibc leaves a
    /// private one with bit 0 set after a write, and the others leave bits that are unused now.
    pub fn migrated(self, is_shared: bool) -> Self {
        match self.0 {
            WRITER if !is_shared => Self(0),
            word if word & !KNOWN == 0 => self,
            word => Self(word & (WRITE_HOLD | BIAS)).plus_readers(self.readers().max(0)),
        }
    }

    /// The wake-ups that a change from `old` to this state calls for, and the state to go with them.
    pub fn plan(self, old: Self, kind: Kind) -> (Self, WakeUp) {
        let (readers, writers) = (self.has(READERS_ASLEEP), self.has(WRITERS_ASLEEP));
        let released = self.without(PARKING);
        if !self.has(ASLEEP) || self.has(WRITER) || self.is_free() && old.is_free() {
            (self, WakeUp::None)
        } else if !self.is_free() {
            // Readers may be waiting for each other, so none sleeps on into a read phase. A sleeping
            // writer that should be holding back new ones is woken to say so.
            let opens = old.is_free() || old.has(WRITER | WRITER_WAITS & !self.0);
            let writer = writers && kind != Kind::PreferReaders && !self.has(WRITER_WAITS);
            if opens { (released, WakeUp::Both { readers, writer }) } else { (self, WakeUp::None) }
        } else if self.has(INTENT) {
            (self.without(WRITERS_ASLEEP), if writers { WakeUp::Upgrade } else { WakeUp::None })
        } else if !writers || old.has(WRITER) && self.readers_go_next(kind) {
            (released.without(READERS_ASLEEP), WakeUp::Readers { or_writer: writers })
        } else {
            (released.without(WRITERS_ASLEEP), WakeUp::Writer { or_readers: readers })
        }
    }

    /// Whether the end of a write wakes the readers, though writers sleep too.
    pub fn readers_go_next(self, kind: Kind) -> bool {
        self.has(READERS_ASLEEP) && (kind != Kind::PreferWriters || self.has(READERS_TURN))
    }
}

/// Readers are woken all at once, and writers one at a time. If a release finds nobody of the side
/// whose turn it is, that flag was stale or its waiters are absent, and the other side is woken.
#[derive(Clone, Copy)]
pub enum WakeUp {
    None,
    Readers { or_writer: bool },
    Writer { or_readers: bool },
    Both { readers: bool, writer: bool },
    Upgrade,
}

impl WakeUp {
    pub fn send(self, readers_futex: Futex, writers_futex: Futex) {
        let wake_readers = || readers_futex.wake(ALL) > 0;
        let wake_writer = || writers_futex.wake(1) > 0;
        let _ = match self {
            Self::None => false,
            Self::Readers { or_writer } => wake_readers() || or_writer && wake_writer(),
            Self::Writer { or_readers } => wake_writer() || or_readers && wake_readers(),
            Self::Both { readers, writer } => {
                (readers && wake_readers()) | (writer && wake_writer())
            }
            Self::Upgrade => writers_futex.bitset(UPGRADE_BIT).wake(1) > 0,
        };
    }
}
