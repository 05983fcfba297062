//! The records that the recorder writes and `parkline profile` reads.
//!
//! The command owns one [`Trace`] in a sealed memory file, and every profiled process maps it. All
//! zero is an empty trace. Every field is atomic and every id is checked, so a process that is
//! killed at any point, or scribbles, can spoil figures but cannot block or crash anyone else.
//! The format is private to one build: [`FORMAT`] keeps other builds out.
#![allow(missing_docs)]

mod histogram;
mod ledger;
mod names;
mod table;
mod thread;
mod turn;
mod weight;

use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

pub use histogram::Histogram;
pub use names::{Claim, Key, Kind, Place, Space};
use table::mix_bytes;
pub use table::{Id, Table, mix};
pub use thread::{Hold, Scratch, Thread};
pub use turn::Turn;
pub use weight::{LONG_WAIT, Quota, Rate, Start, Weight};

/// Holds `PATH NAME`: where to open the memory file, and what that link must read as.
pub const VARIABLE: &CStr = c"PARKLINE_PROFILE";
/// Change the low byte when a field changes its meaning.
pub const FORMAT: u64 = (size_of::<Trace>() as u64) << 8 | 9;
pub const MAX_THREADS: usize = 16384;
pub const MAX_FRAMES: usize = 48;
/// In [`Trace::owners`]: the record is being set up.
pub const RESERVED: u32 = u32::MAX;

/// How often [`Header::tick`] advances.
pub const TICK: Nanos = 1_000_000;

/// A point on the monotonic clock, or a span of time, in nanoseconds.
pub type Nanos = u64;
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

/// What waiters and wakers both write is in its first cache line.
#[repr(C, align(64))]
pub struct Lock {
    /// The low bits count waiters, by their [`Weight`]s. The rest is the sum of the ends of all waits,
    /// less the sum of their starts. So one load gives the time waited up to any instant.
    ledger: AtomicU64,
    /// How much of that time holders have been blamed for, in the same high bits.
    settled: AtomicU64,
    /// How much of the waiting was for a turn, at an object that nobody holds. See [`Turn`].
    pub turn_taking: AtomicU64,
    pub longest_turn: AtomicU64,
    pub wakeups: Wakeups,
    /// 1 if a waiter gave up and left its mark in [`Trace::wanted`], so that the holder is blamed.
    owed: AtomicU32,
    /// 1 once a thread has released it for another. It has no owner from then on.
    pub handed_over: AtomicU32,
    /// The [`Tally`] of the holder that was blamed last.
    last_blamed: AtomicU32,
    /// Counts the objects that have had this address, if lock order is recorded.
    pub life: AtomicU32,
    /// For a local variable, if lock order is recorded: the stack that called its function.
    pub callers: AtomicU32,
    pub pid: AtomicU32,
    /// The text that names a named semaphore.
    pub name: AtomicU32,
    pub quota: Quota,
    pub key: AtomicU64,
    pub address: AtomicU64,
    pub place: AtomicU64,
    /// For a condvar: the [`Key`] of the mutex that its waiters need, and its address.
    pub mutex: AtomicU64,
    pub mutex_address: AtomicU64,
    /// The waits for which no [`Tally`] had room.
    pub rest: Times,
    pub histogram: Histogram,
}

/// The waiters of a condvar that have been signalled and are not yet back.
#[repr(C)]
pub struct Wakeups {
    pub count: AtomicU32,
    /// When `count` last rose from 0.
    pub since: AtomicU64,
    /// The time that they have been kept from the mutex since then, and have not yet booked.
    pub delay: AtomicU64,
}

/// The time that one thread waited for one lock.
#[repr(C, align(64))]
pub struct Share {
    pub lock: AtomicU32,
    pub pid: AtomicU32,
    pub tid: AtomicU32,
    pub total: AtomicU64,
}

/// What is known of one process id.
#[repr(C)]
pub struct Process {
    pub pid: AtomicU32,
    /// The texts of its executable's path and of its name. 0 if it never loaded the recorder.
    pub executable: AtomicU32,
    pub name: AtomicU32,
    pub has_recorded: AtomicU32,
    /// 1 from an `exec` until the new program loads the recorder.
    pub is_executing: AtomicU32,
    /// 1 if `posix_spawn` made it.
    pub was_spawned: AtomicU32,
    /// The text of the program that either of those was given.
    pub launched: AtomicU32,
    /// The signal that it died of, if its parent has asked.
    pub signal: AtomicU32,
    pub has_openmp: AtomicU32,
}

/// The name that `pthread_setname_np` gave a thread.
#[repr(C)]
pub struct ThreadName {
    pub tid: AtomicU32,
    pub bytes: [AtomicU8; 16],
}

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

/// What every recorded call reads. Only `tick` keeps changing while the recording lasts.
#[repr(C, align(64))]
pub struct Header {
    pub format: AtomicU64,
    pub records_order: AtomicU32,
    /// Set when the command has stopped listening.
    pub closed: AtomicU32,
    /// Set by the first thread that waits on a process-shared condvar.
    pub has_shared_condvars: AtomicU32,
    /// Set once the command has found names for generated code.
    pub has_perf_map: AtomicU32,
    /// The time, to within a [`TICK`] or so: a clock that costs one load.
    pub tick: AtomicU64,
}

impl Header {
    /// Brings the tick up to date, if that is due. Waiters do so as they read the clock anyway, which
    /// lets the command sleep for longer while they are busy. It is due early, so that they come first.
    #[inline]
    pub fn advance(&self, now: Nanos) {
        if now.saturating_sub(self.tick.load(Relaxed)) >= TICK * 3 / 4 {
            self.tick.fetch_max(now, Relaxed);
        }
    }
}

#[repr(C)]
pub struct Trace {
    pub header: Header,
    pub dropped: Dropped,
    /// Each `fork` and each `exec` counts.
    pub process_count: AtomicU32,
    /// Children of `fork` that have not yet run, and forks that failed.
    pub unborn: AtomicU32,
    /// The thread records from here on have never been used.
    pub threads_used: AtomicU32,
    /// The kernel's id of each record's thread, or 0. The command frees those of dead threads.
    pub owners: [AtomicU32; MAX_THREADS],
    /// The low half counts the waiters of the locks that share the entry, and the high half counts
    /// their arrivals.
    wanted: [AtomicU32; 4096],
    takers: [Taker; 4096],
    /// The condvar that last woke a waiter of one of the mutexes that share the entry.
    signalled: [AtomicU32; 4096],
    pub processes: Table<Process, 65536>,
    pub thread_names: Table<ThreadName, 32768>,
    pub shares: Table<Share, 131072>,
    pub texts: Table<Text, 4096>,
    /// For each text that is a file's path: the first bytes of its build id, or 0.
    builds: [AtomicU64; 4096],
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
        &self.wanted[key.place(self.wanted.len())]
    }

    /// `None` if nobody waits for the lock. Otherwise a number that changes when a waiter comes or
    /// goes. Another lock's waiters may count too.
    #[inline(always)]
    pub fn demand(&self, key: Key) -> Option<u32> {
        Some(self.wanted(key).load(Relaxed)).filter(|word| *word as u16 != 0)
    }

    pub fn signalled(&self, mutex: Key) -> &AtomicU32 {
        &self.signalled[mutex.place(self.signalled.len())]
    }

    /// The record of a process id, if there is room.
    pub fn process(&self, pid: u32) -> Option<&Process> {
        let id = self.processes.intern(mix(0, pid.into()), |it| it.pid.store(pid, Relaxed));
        self.processes.get(id)
    }

    #[inline(always)]
    pub fn taker(&self, key: Key) -> &Taker {
        &self.takers[key.place(self.takers.len())]
    }

    /// The id of the text that `parts` make up.
    pub fn intern_text(&self, parts: [&[u8]; 2]) -> Id {
        self.intern_file(parts, 0)
    }

    /// The same for the path of one build of a file.
    pub fn intern_file(&self, parts: [&[u8]; 2], build: u64) -> Id {
        let bytes = || parts.into_iter().flatten().copied();
        let id = self.texts.intern(parts.into_iter().fold(mix(1, build), mix_bytes), |text| {
            text.iter().zip(bytes()).for_each(|(cell, byte)| cell.store(byte, Relaxed));
        });
        if self.build(id) != build && id != 0 {
            self.builds[id as usize % self.builds.len()].store(build, Relaxed);
        }
        id
    }

    pub fn build(&self, text: Id) -> u64 {
        self.builds[text as usize % self.builds.len()].load(Relaxed)
    }
}
