//! Cache lines. Each has one owner or many readers, and serves one request at a time.
//!
//! A miss has two legs. While the request travels, the owner goes on using the line. The request
//! then queues behind earlier ones, and the line travels back.

use core::hash::{BuildHasherDefault, Hasher};
use std::collections::HashMap;

use super::{MAX_CORES, Machine, Nanos};

const LINE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Load,
    /// A plain store that others may be watching for, and so must not see before it has its line.
    Store,
    /// A prefetch, or a store of guarded data. The thread goes on until it needs the line again, or
    /// comes to a locked instruction.
    Background,
    /// A locked instruction.
    Update,
}

pub(super) enum Lookup {
    /// The line is the core's, and may still be on its way.
    Hit {
        wait: Nanos,
    },
    Miss {
        leg: Nanos,
    },
}

/// One multiplication: the keys are addresses, and the order is never used.
#[derive(Default)]
pub(super) struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, value: usize) {
        self.0 = (self.0 ^ value as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub(super) type AddressMap<V> = HashMap<usize, V, BuildHasherDefault<AddressHasher>>;
pub(super) type Cache = AddressMap<Line>;

pub(super) struct Line {
    /// The core that wrote it last.
    owner: usize,
    /// A bit for each other core that has a copy.
    readers: [u64; MAX_CORES / 64],
    /// When it can serve the next request.
    free_at: Nanos,
    /// When it reaches its owner.
    arrives_at: Nanos,
}

impl Line {
    fn serves(&self, core: usize, access: Access) -> bool {
        match access {
            Access::Load => self.owner == core || self.readers[core / 64] & 1 << (core % 64) != 0,
            _ => self.owner == core && self.readers == [0; _],
        }
    }
}

impl Machine {
    fn line(&mut self, address: usize) -> (&mut Line, usize) {
        let core = self.me().task.core;
        let fresh = Line { owner: core, readers: [0; _], free_at: 0, arrives_at: 0 };
        (self.cache.entry(address / LINE).or_insert(fresh), core)
    }

    /// Whether the line came to this thread, for a write, only a moment ago. The requests that have
    /// queued for it meanwhile are already in its state, but do not part plain accesses in a row.
    fn has_just_fetched(&mut self, address: usize) -> bool {
        let (now, moment) = (self.now + self.me().owed, self.costs.atomic);
        let (line, ready_at) = self.me().fetched;
        line == address / LINE && (ready_at..=ready_at + moment).contains(&now)
    }

    #[inline]
    pub(super) fn look_up(&mut self, address: usize, access: Access) -> Lookup {
        let (cluster, now) = (self.costs.cluster as usize, self.now);
        if access != Access::Update && self.has_just_fetched(address) {
            return Lookup::Hit { wait: 0 };
        }
        let (line, core) = self.line(address);
        if line.serves(core, access) {
            let arrives_at = if line.owner == core { line.arrives_at } else { 0 };
            return Lookup::Hit { wait: arrives_at.saturating_sub(now) };
        }
        let near = core / cluster * cluster..(core / cluster + 1) * cluster;
        let is_far = match access {
            Access::Load => !near.contains(&line.owner),
            _ => {
                let copies: u32 = line.readers.iter().map(|bits| bits.count_ones()).sum();
                let has_copy =
                    |&other: &usize| other != line.owner && line.serves(other, Access::Load);
                let near_copies = (near.start..near.end.min(MAX_CORES)).filter(has_copy).count();
                !near.contains(&line.owner) || copies as usize > near_copies
            }
        };
        Lookup::Miss {
            leg: self.random.around(if is_far { self.costs.far } else { self.costs.near }) / 2,
        }
    }

    /// A request reaches the line, no sooner than `earliest`. Returns when the line is back.
    pub(super) fn fetch(
        &mut self,
        address: usize,
        access: Access,
        earliest: Nanos,
        leg: Nanos,
    ) -> Nanos {
        let atomic = self.costs.atomic;
        let (line, core) = self.line(address);
        let start = earliest.max(line.free_at);
        if access == Access::Load {
            line.readers[core / 64] |= u64::from(core != line.owner) << (core % 64);
            // Copies go out one after another, but need not arrive before the next one leaves.
            line.free_at = start + leg / 4;
        } else {
            (line.owner, line.readers) = (core, [0; _]);
            (line.arrives_at, line.free_at) = (start + leg, start + leg + atomic);
            let ready_at = start + leg + if access == Access::Update { atomic } else { 0 };
            self.me().fetched = (address / LINE, ready_at);
        }
        start + leg
    }

    /// Puts a store in the thread's buffer. Others cannot have the line before the store is done.
    pub(super) fn buffer_store(&mut self, address: usize) {
        let mut done = self.me().drained_at;
        if let Lookup::Miss { leg } = self.look_up(address, Access::Store) {
            done = done.max(self.fetch(address, Access::Store, self.now + leg, leg));
            self.me().drained_at = done;
        }
        if done > self.now {
            let (line, _) = self.line(address);
            line.free_at = line.free_at.max(done);
        }
    }
}
