//! The lock word and its transitions. The table of its bits is in the parent module.

use super::Kind;

pub const WRITER: u64 = 1;
pub const DRAINING: u64 = 1 << 1;
pub const BIAS: u64 = 1 << 2;
pub const SLOTS: u64 = 1 << 3;
pub const ROAMING: u64 = 1 << 4;
pub const PHASE: u64 = 1 << 5;
pub const WAKING: u64 = 1 << 6;
pub const STALLED: u64 = 1 << 7;
pub const HUNGRY: u64 = 1 << 8;
pub const WAITING_WRITER: u64 = 1 << 9;
pub const WAITING_READER: u64 = 1 << 24;
pub const READER: u64 = 1 << 39;

pub const WAITING_WRITERS: u64 = WAITING_READER - WAITING_WRITER;
pub const WAITING_READERS: u64 = READER - WAITING_READER;
pub const WAITERS: u64 = WAITING_WRITERS | WAITING_READERS;
pub const READERS: u64 = !(READER - 1);

/// The most counted read holds. The rest of the field is room for waiters and slot holders.
pub const MAX_READERS: i64 = 1 << 23;

/// A value of the lock word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub u64);

impl State {
    /// Whether any of `bits` is set.
    #[inline]
    pub fn has(self, bits: u64) -> bool {
        self.0 & bits != 0
    }

    #[inline]
    pub fn with(self, bits: u64) -> Self {
        Self(self.0 | bits)
    }

    #[inline]
    pub fn without(self, bits: u64) -> Self {
        Self(self.0 & !bits)
    }

    #[inline]
    pub fn plus(self, unit: u64) -> Self {
        Self(self.0.wrapping_add(unit))
    }

    #[inline]
    pub fn minus(self, unit: u64) -> Self {
        Self(self.0.wrapping_sub(unit))
    }

    #[inline]
    pub fn readers(self) -> i64 {
        self.0 as i64 >> READER.trailing_zeros()
    }

    /// Whether nothing but slot holders can be in a writer's way.
    #[inline]
    pub fn is_open(self) -> bool {
        !self.has(WRITER | DRAINING) && self.readers() <= 0
    }

    /// Whether a reader of this kind has to wait.
    #[inline]
    pub fn blocks_readers(self, kind: Kind) -> bool {
        self.has(WRITER) || self.has(WAITING_WRITERS) && kind != Kind::PreferReaders
    }

    /// Makes every waiting reader a holder.
    pub fn admit_readers(self) -> Self {
        match (self.0 & WAITING_READERS) / WAITING_READER {
            0 => self,
            count => {
                Self(self.0 ^ PHASE).without(WAITING_READERS | WAKING | HUNGRY).plus(count * READER)
            }
        }
    }

    /// Ends a write hold, and admits the waiting readers if it is their turn.
    pub fn end_write(self, kind: Kind) -> Self {
        let readers_next = match kind {
            _ if !self.has(WAITING_WRITERS) => true,
            Kind::PreferReaders => self.has(HUNGRY | READERS),
            Kind::PreferWriters => false,
            Kind::PhaseFair => true,
        };
        let ended = self.without(WRITER | HUNGRY);
        if readers_next { ended.admit_readers() } else { ended }
    }

    /// Whether waiters could sleep on although the lock may be theirs.
    #[inline]
    pub fn needs_wake_up(self, kind: Kind) -> bool {
        self.has(WAITERS)
            && self.is_open()
            && !self.has(WAKING | STALLED)
            && (self.has(WAITING_WRITERS) || kind == Kind::PreferReaders)
    }
}
