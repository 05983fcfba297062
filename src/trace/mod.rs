//! The records that the preload writes and `parkline profile` reads.
//!
//! The command owns one [`Trace`] in a sealed memory file, and every profiled process maps it. All
//! zero is an empty trace. Every field is atomic and every id is checked, so a process that is
//! killed at any point, or scribbles, can spoil figures but cannot block or crash anyone else.
//! The format is private to one build: [`FORMAT`] keeps other builds out.

mod table;
mod thread;

use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

pub use table::{Id, Table, mix};
pub use thread::{Scratch, Thread};

use crate::sys::clock::{Nanos, SECOND};

/// Holds `PATH NAME`: where to open the memory file, and what that link must read as.
pub const VARIABLE: &CStr = c"PARKLINE_PROFILE";
/// Change the low byte when a field changes its meaning.
pub const FORMAT: u64 = (size_of::<Trace>() as u64) << 8 | 2;
pub const MAX_THREADS: usize = 16384;
pub const MAX_FRAMES: usize = 48;
/// In [`Trace::owners`]: the record is being set up.
pub const RESERVED: u32 = u32::MAX;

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

/// A path or a name, padded with NULs.
pub type Text = [AtomicU8; 1024];
/// [`Place`]s, innermost first, padded with zeroes.
pub type Stack = [AtomicU64; MAX_FRAMES];

#[repr(C)]
pub struct Times {
    pub count: AtomicU64,
    pub total: AtomicU64,
    pub worst: AtomicU64,
}

impl Times {
    fn add(&self, span: Nanos) {
        self.count.fetch_add(1, Relaxed);
        self.total.fetch_add(span, Relaxed);
        if span > self.worst.load(Relaxed) {
            self.worst.fetch_max(span, Relaxed);
        }
    }
}

#[repr(C, align(64))]
pub struct Lock {
    /// The low bits count waiters. The rest is the sum of the ends of all waits, less the sum of
    /// their starts. So one load gives the time waited up to any instant.
    ledger: AtomicU64,
    /// How much of that time holders have been blamed for, in the same high bits.
    settled: AtomicU64,
    /// 1 if a waiter gave up and left its mark in [`Trace::wanted`], so that the holder is blamed.
    owed: AtomicU32,
    /// 1 once a thread has released it for another. It has no owner from then on.
    pub handed_over: AtomicU32,
    /// Counts the objects that have had this address, if lock order is recorded.
    pub life: AtomicU32,
    pub pid: AtomicU32,
    /// The text that names a named semaphore.
    pub name: AtomicU32,
    pub key: AtomicU64,
    pub address: AtomicU64,
    pub place: AtomicU64,
    /// The waits for which no [`Tally`] had room.
    pub rest: Times,
}

const WAITER_BITS: u32 = 16;
/// A ledger wraps after 78 hours of waiting. One that seems further behind than this has wrapped.
const MAX_LEAD: u64 = (1000 * SECOND) << WAITER_BITS;

/// The time that one stack waited for one lock, or kept others waiting.
#[repr(C, align(64))]
pub struct Tally {
    pub lock: AtomicU32,
    pub stack: AtomicU32,
    pub is_holder: AtomicU32,
    /// The [`Place`] at which a holder took the lock, or 0.
    pub taken_at: AtomicU64,
    pub times: Times,
}

/// Who last took a unit of a semaphore. Semaphores that share an entry displace each other.
#[repr(C, align(64))]
pub struct Taker {
    pub key: AtomicU64,
    pub address: AtomicU64,
    pub site: AtomicU64,
    pub tid: AtomicU32,
}

/// A thread took one lock, prepared to wait for ever, while it held another. A node is a lock's
/// life in the high half, and its id in the low half.
#[repr(C)]
pub struct Order {
    pub held: AtomicU64,
    pub wanted: AtomicU64,
    pub held_for_reading: AtomicU32,
    pub wanted_for_reading: AtomicU32,
    pub held_at: AtomicU64,
    pub stack: AtomicU32,
    pub tid: AtomicU32,
    /// The claims of other locks that were held every time, or zeroes.
    pub guards: [AtomicU64; 4],
}

/// What there was no room for.
#[repr(C, align(64))]
pub struct Dropped {
    pub threads: AtomicU64,
    pub waits: AtomicU64,
    pub stacks: AtomicU64,
    pub holds: AtomicU64,
    pub orders: AtomicU64,
}

#[repr(C)]
pub struct Trace {
    pub format: AtomicU64,
    pub records_order: AtomicU32,
    /// Set when the command has stopped listening.
    pub closed: AtomicU32,
    pub dropped: Dropped,
    pub processes: AtomicU32,
    /// The thread records from here on have never been used.
    pub threads_used: AtomicU32,
    /// The kernel's id of each record's thread, or 0. The command frees those of dead threads.
    pub owners: [AtomicU32; MAX_THREADS],
    /// Not 0 if one of the locks that share the entry has a waiter.
    wanted: [AtomicU32; 4096],
    takers: [Taker; 4096],
    pub texts: Table<Text, 4096>,
    pub stacks: Table<Stack, 32768>,
    pub locks: Table<Lock, 65536>,
    pub tallies: Table<Tally, 131072>,
    pub orders: Table<Order, 131072>,
    pub threads: [Thread; MAX_THREADS],
}

impl Trace {
    /// The records in use, with their indexes and their threads' ids.
    pub fn live_threads(&self) -> impl Iterator<Item = (usize, u32, &Thread)> {
        let used = (self.threads_used.load(Relaxed) as usize).min(MAX_THREADS);
        // Acquire pairs with the release by which a thread publishes its record.
        let all = (0..used).map(|at| (at, self.owners[at].load(Acquire), &self.threads[at]));
        all.filter(|(_, tid, _)| ![0, RESERVED].contains(tid))
    }

    #[inline(always)]
    fn wanted(&self, key: Key) -> &AtomicU32 {
        &self.wanted[(key.0 >> 52) as usize]
    }

    /// May be true of a lock that nobody waits for.
    #[inline(always)]
    pub fn is_wanted(&self, key: Key) -> bool {
        self.wanted(key).load(Relaxed) != 0
    }

    #[inline(always)]
    pub fn taker(&self, key: Key) -> &Taker {
        &self.takers[(key.0 >> 52) as usize]
    }

    /// Starts the wait that the rest of `thread.wait` describes.
    pub fn begin_wait(&self, thread: &Thread, now: Nanos) {
        let (wait, key) = (&thread.wait, Key(thread.wait.key.load(Relaxed)));
        if let Some(lock) = self.locks.get(wait.lock.load(Relaxed))
            && key.kind() != Kind::Condvar
        {
            lock.ledger.fetch_add(1u64.wrapping_sub(now << WAITER_BITS), Relaxed);
            self.wanted(key).fetch_add(1, Relaxed);
        }
        // Release pairs with the acquire in `end_wait`, and with the command's.
        wait.since.store(now, Release);
    }

    /// Books the thread's wait, if it has one.
    pub fn end_wait(&self, thread: &Thread, now: Nanos, gave_up: bool) {
        let wait = &thread.wait;
        // Acquire pairs with the release in `begin_wait`.
        let since = wait.since.swap(0, Acquire);
        if since == 0 {
            return;
        }
        let (id, key) = (wait.lock.load(Relaxed), Key(wait.key.load(Relaxed)));
        let Some(lock) = self.locks.get(id) else {
            self.dropped.waits.fetch_add(1, Relaxed);
            return;
        };
        if key.kind() != Kind::Condvar {
            lock.ledger.fetch_add((now << WAITER_BITS).wrapping_sub(1), Relaxed);
            if !gave_up || lock.owed.swap(1, Relaxed) != 0 {
                self.wanted(key).fetch_sub(1, Relaxed);
            }
        }
        let times = self.tally(id, wait.stack.load(Relaxed), None);
        times.unwrap_or(&lock.rest).add(now.saturating_sub(since));
    }

    /// The time waited for `lock` that no holder has been blamed for yet. The caller takes it on.
    pub fn settle(&self, lock: &Lock, now: Nanos) -> Nanos {
        let ledger = lock.ledger.load(Relaxed);
        let waiters = ledger % (1 << WAITER_BITS);
        let was_owed = lock.owed.load(Relaxed) != 0 && lock.owed.swap(0, Relaxed) != 0;
        if was_owed {
            self.wanted(Key(lock.key.load(Relaxed))).fetch_sub(1, Relaxed);
        } else if waiters == 0 {
            return 0;
        }
        let waited = (ledger - waiters).wrapping_add(waiters.wrapping_mul(now << WAITER_BITS));
        // A racing thread with a later `now` may have settled a little more than that.
        let advance = |settled: u64| (settled.wrapping_sub(waited) > MAX_LEAD).then_some(waited);
        let before = lock.settled.fetch_update(Relaxed, Relaxed, advance);
        before.map_or(0, |settled| waited.wrapping_sub(settled) >> WAITER_BITS)
    }

    /// Books `span` of other threads' waiting to a holder.
    pub fn blame(&self, lock: Id, stack: Id, taken_at: Place, span: Nanos) {
        if let Some(times) = self.tally(lock, stack, Some(taken_at)) {
            times.add(span);
        }
    }

    fn tally(&self, lock: Id, stack: Id, holder: Option<Place>) -> Option<&Times> {
        let role = holder.map_or(u64::MAX, |place| place.0);
        let key = mix(mix(mix(0, lock.into()), stack.into()), role);
        let tally = self.tallies.get(self.tallies.intern(key, |tally| {
            tally.lock.store(lock, Relaxed);
            tally.stack.store(stack, Relaxed);
            tally.is_holder.store(holder.is_some().into(), Relaxed);
            tally.taken_at.store(holder.map_or(0, |place| place.0), Relaxed);
        }));
        if tally.is_none() {
            self.dropped.stacks.fetch_add(1, Relaxed);
        }
        tally.map(|tally| &tally.times)
    }

    /// The id of the text that `parts` make up.
    pub fn intern_text(&self, parts: [&[u8]; 2]) -> Id {
        let bytes = || parts.into_iter().flatten().copied();
        self.texts.intern(bytes().fold(1, |hash, byte| mix(hash, byte.into())), |text| {
            text.iter().zip(bytes()).for_each(|(cell, byte)| cell.store(byte, Relaxed));
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holders_are_blamed_for_each_nanosecond_once_even_after_days() {
        const DAY: Nanos = 24 * 3600 * SECOND;
        // SAFETY: all zero is an empty trace.
        let trace = unsafe { Box::<Trace>::new_zeroed().assume_init() };
        let key = Key::new(Kind::Mutex, 1, 0x1000);
        let id = trace.locks.intern(key.0, |lock| lock.key.store(key.0, Relaxed));
        let lock = trace.locks.get(id).unwrap();
        for thread in &trace.threads[..2] {
            thread.wait.key.store(key.0, Relaxed);
            thread.wait.lock.store(id, Relaxed);
            trace.begin_wait(thread, 9 * DAY);
        }
        assert_eq!(trace.settle(lock, 10 * DAY), 2 * DAY);
        assert_eq!(trace.settle(lock, 10 * DAY - 1), 0);
        trace.end_wait(&trace.threads[0], 10 * DAY + 5, false);
        trace.end_wait(&trace.threads[1], 10 * DAY + 7, true);
        assert!(trace.is_wanted(key));
        assert_eq!(trace.settle(lock, 11 * DAY), 12);
        assert!(!trace.is_wanted(key));
    }
}
