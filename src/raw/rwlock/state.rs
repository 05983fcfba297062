//! The lock word. The parent module has the table of its parts, and `peers` says why they lie so.

pub const WRITER: u64 = 1;
pub const ROAMING: u64 = 1 << 1;
pub const BIAS: u64 = 1 << 2;
pub const SLOTS: u64 = 1 << 3;
pub const WRITERS_NEXT: u64 = 1 << 4;
pub const READERS_NEXT: u64 = 1 << 8;
pub const WRITERS_ASLEEP: u64 = 1 << 22;
pub const READERS_ASLEEP: u64 = 1 << 23;
pub const READER: u64 = 1 << 39;

pub const ASLEEP: u64 = WRITERS_ASLEEP | READERS_ASLEEP;
pub const READERS: u64 = !(READER - 1);
/// 28 bits, on both sides of `ASLEEP`.
pub const EPOCH: u64 = (READER - EPOCH_UNIT) & !ASLEEP;
const EPOCH_UNIT: u64 = 1 << 9;

/// Set with `WRITER`, where no peer's writer sets it.
pub const NOT_A_PEER: u64 = 1 << 7;
pub const WRITE_HOLD: u64 = WRITER | NOT_A_PEER;

// Only process-private locks have these two. In shared ones, the same bits are the peers'.
pub const SLEEPER_NEXT: u64 = 1 << 5;
/// It means this only without `WRITER`.
pub const UPGRADING: u64 = NOT_A_PEER;

/// The most counted read holds. The rest of the field is room for peers and disowned entries.
pub const MAX_READERS: i64 = 1 << 23;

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

    /// How many of the table's entries stand for no hold, as other threads have released them.
    #[inline]
    pub fn disowned_entries(self) -> i64 {
        -self.readers().min(0)
    }

    /// Whether nobody holds the lock, but perhaps for slot holders.
    #[inline]
    pub fn is_open(self) -> bool {
        !self.has(WRITER) && self.readers() <= 0
    }

    /// The bits that name the current bias.
    #[inline]
    pub fn epoch(self) -> u64 {
        self.0 & (SLOTS | EPOCH)
    }

    /// Begins the epoch of that `number`.
    pub fn biased(self, number: u32) -> Self {
        let (number, low_values) = (u64::from(number), WRITERS_ASLEEP / EPOCH_UNIT);
        let epoch = number % low_values * EPOCH_UNIT + number / low_values * 2 * READERS_ASLEEP;
        self.without(EPOCH).with(epoch & EPOCH | BIAS | SLOTS)
    }
}
