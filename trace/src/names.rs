//! The one-word names by which a trace refers to objects and addresses.

use super::{Id, mix};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Mutex,
    RwLock,
    Semaphore,
    Condvar,
    /// A word that the program itself asks the kernel to wait on.
    Futex,
    Barrier,
    /// A thread that is being joined. Its address is its id, and the time is not booked.
    Thread,
}

impl Kind {
    /// Whether a thread holds it between taking and releasing it.
    #[inline(always)]
    pub fn is_held(self) -> bool {
        matches!(self, Self::Mutex | Self::RwLock)
    }
}

/// Stands for the processes in which an address means one object.
#[derive(Clone, Copy)]
pub struct Space(u64);

impl Space {
    #[inline(always)]
    pub fn new(number: u32) -> Self {
        Self(mix(0, number.into()).rotate_left(29))
    }
}

/// Names an object in all processes: a hash, with the kind in bits 1 to 3. Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(pub u64);

impl Key {
    #[inline(always)]
    pub fn new(kind: Kind, space: Space, address: u64) -> Self {
        Self(mix(0, space.0 ^ address) << 5 | 16 | (kind as u64) << 1)
    }

    #[inline(always)]
    pub fn kind(self) -> Kind {
        use Kind::*;
        [Mutex, RwLock, Semaphore, Condvar, Futex, Barrier, Thread, Thread]
            [self.0 as usize >> 1 & 7]
    }

    /// Its place in a table of `size` entries that objects share.
    #[inline(always)]
    pub(crate) fn place(self, size: usize) -> usize {
        (self.0 >> 48) as usize % size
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

    #[inline(always)]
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
