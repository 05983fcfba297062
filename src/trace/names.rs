//! The one-word names by which a trace refers to objects and addresses.

use super::{Id, mix};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Mutex,
    RwLock,
    Semaphore,
    Condvar,
}

/// Names an object in all processes: a hash, with the kind in bits 1 and 2. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(pub u64);

impl Key {
    /// `space` numbers the processes in which `address` means this object.
    #[inline(always)]
    pub fn new(kind: Kind, space: u32, address: u64) -> Self {
        Self(mix(mix(0, space.into()), address) << 4 | 8 | (kind as u64) << 1)
    }

    pub fn kind(self) -> Kind {
        [Kind::Mutex, Kind::RwLock, Kind::Semaphore, Kind::Condvar][(self.0 >> 1 & 3) as usize]
    }
}

/// A [`Key`], with bit 0 set for reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim(pub u64);

impl Claim {
    #[inline(always)]
    pub fn new(key: Key, reads: bool) -> Self {
        Self(key.0 | u64::from(reads))
    }

    #[inline(always)]
    pub fn key(self) -> Key {
        Key(self.0 & !1)
    }

    pub fn reads(self) -> bool {
        self.0 & 1 != 0
    }
}

/// An address as a module's own symbols give it, with the id of the module's path above it. With
/// no module, the address in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place(pub u64);

impl Place {
    const BITS: u32 = 48;

    pub fn new(module: Id, address: u64) -> Self {
        Self(u64::from(module) << Self::BITS | Self(address).address())
    }

    pub fn module(self) -> Id {
        (self.0 >> Self::BITS) as Id
    }

    pub fn address(self) -> u64 {
        self.0 & ((1 << Self::BITS) - 1)
    }
}
