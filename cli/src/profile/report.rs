//! The report, which is also the JSON document. Its fields are listed in docs/profiling.md.

use parkline_trace as trace;
use serde::Serialize;

use super::stack::{Frame, Hex, Stack};
use crate::launch::Fate;

#[derive(Clone, Serialize)]
pub struct Report {
    pub command: Vec<String>,
    pub ending: Ending,
    pub elapsed_ns: u64,
    pub processes: u32,
    /// What provided the POSIX locks.
    pub library: Library,
    /// Whether the figures are estimates from samples of a running process.
    pub sampled: bool,
    /// How many samples, if so.
    pub samples: Option<u64>,
    pub totals: Totals,
    /// The contended ones first.
    pub sites: Vec<CallSite>,
    pub locks: Vec<Ranked>,
    pub condvars: Vec<Ranked>,
    pub deadlocks: Vec<Deadlock>,
    pub suspected_deadlocks: Vec<Deadlock>,
    /// `None` if lock order was not recorded.
    pub lock_order_warnings: Option<Vec<Inversion>>,
    /// Time that threads were blocked otherwise, the longest first.
    pub blocked: Vec<BlockedTime>,
    pub unseen: Vec<Unseen>,
    /// How to get better names.
    pub hints: Vec<&'static str>,
    pub dropped: Dropped,
    pub omitted: Omitted,
}

impl Report {
    /// A report of these waits and of nothing else.
    pub fn new(command: Vec<String>, ending: Ending, elapsed_ns: u64, ranking: Ranking) -> Self {
        let is_condvar = |it: &Ranked| it.lock.kind == trace::Kind::Condvar.into();
        let (condvars, locks) = ranking.objects.into_iter().partition(is_condvar);
        Self {
            command,
            ending,
            elapsed_ns,
            processes: 1,
            sampled: false,
            samples: None,
            totals: ranking.totals,
            sites: ranking.sites,
            locks,
            condvars,
            deadlocks: Vec::new(),
            suspected_deadlocks: Vec::new(),
            lock_order_warnings: None,
            library: Library::Glibc,
            blocked: Vec::new(),
            hints: Vec::new(),
            unseen: Vec::new(),
            dropped: Dropped::default(),
            omitted: Omitted::default(),
        }
    }

    pub fn contended_and_idle(&self) -> (&[CallSite], &[CallSite]) {
        self.sites.split_at(self.sites.partition_point(|site| site.waits.contended))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Library {
    Glibc,
    Parkline,
}

/// What a system call waits for, if that is no lock.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    Sleep,
    Input,
    Output,
    Disk,
    Child,
    Signal,
    Other,
}

/// An estimate.
#[derive(Clone, Serialize)]
pub struct BlockedTime {
    pub kind: Activity,
    pub wait_ns: u64,
    /// For sleeps: where the most time went, and how many threads slept there.
    pub stack: Stack,
    pub threads: usize,
}

pub struct Ranking {
    /// The contended ones first. Both lists have the longest total wait first.
    pub sites: Vec<CallSite>,
    pub objects: Vec<Ranked>,
    pub totals: Totals,
}

/// All the waiting, on POSIX's objects, on the program's own futexes and on other locks.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub posix_contention_ns: u64,
    pub futex_contention_ns: u64,
    pub other_contention_ns: u64,
    pub posix_idle_ns: u64,
    pub futex_idle_ns: u64,
}

/// Processes of one name whose waits, or some of them, are not in the report.
#[derive(Clone, Serialize)]
pub struct Unseen {
    #[serde(flatten)]
    pub reason: Blind,
    pub name: String,
    /// One of them.
    pub pid: u32,
    pub processes: u32,
    /// An estimate.
    pub wait_ns: Option<u64>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
pub enum Blind {
    StillRunning,
    Crashed { signal: i32 },
    NotRecorded,
    Unreadable,
    Go,
    Runtime { runtime: &'static str, advice: &'static str },
    Openmp,
    DirectFutex { module: String },
}

/// What the JSON leaves out to stay small.
#[derive(Clone, Default, Serialize)]
pub struct Omitted {
    pub sites: usize,
    pub locks: usize,
    pub condvars: usize,
    pub threads: usize,
    pub stacks: usize,
    pub calls: usize,
}

/// Why recording ended.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
pub enum Ending {
    Exit {
        status: i32,
    },
    Signal {
        signal: i32,
    },
    Deadlock,
    Duration,
    /// A sampled process has ended. Only its parent learns how.
    Gone,
}

impl From<Fate> for Ending {
    fn from(fate: Fate) -> Self {
        match fate {
            Fate::Exit(status) => Self::Exit { status },
            Fate::Signal(signal) => Self::Signal { signal },
        }
    }
}

#[derive(Clone, Default, Serialize)]
pub struct Dropped {
    pub threads: u64,
    pub waits: u64,
    pub stacks: u64,
    pub holds: u64,
    pub lock_orders: u64,
}

/// The word for a kind of object.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Kind(pub &'static str);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Posix,
    Futex,
    Other,
}

impl Kind {
    pub const FILE_LOCK: Self = Self("file lock");
    pub const SYSTEM_V: Self = Self("System V semaphore");
    pub const RETRY_LOOP: Self = Self("retry loop");
    /// One whose waiters poll a descriptor, as PostgreSQL's do.
    pub const POLLED_LOCK: Self = Self("lock");

    pub fn family(self) -> Family {
        match self {
            Self::FILE_LOCK | Self::SYSTEM_V | Self::RETRY_LOOP | Self::POLLED_LOCK => {
                Family::Other
            }
            _ if self == trace::Kind::Futex.into() => Family::Futex,
            _ => Family::Posix,
        }
    }
}

impl From<trace::Kind> for Kind {
    fn from(kind: trace::Kind) -> Self {
        Self(match kind {
            trace::Kind::Mutex => "mutex",
            trace::Kind::RwLock => "rwlock",
            trace::Kind::Semaphore => "semaphore",
            trace::Kind::Condvar => "condvar",
            trace::Kind::Futex => "futex",
            trace::Kind::Barrier => "barrier",
            trace::Kind::Thread => "thread",
        })
    }
}

#[derive(Clone, Serialize)]
pub struct LockName {
    pub kind: Kind,
    pub name: Option<String>,
    pub address: Hex,
    pub pid: u32,
}

impl LockName {
    /// Its name, unless that is only a place inside an array, a structure or a stripped file.
    pub fn variable(&self) -> Option<&str> {
        self.name.as_deref().filter(|name| !name.contains("+0x"))
    }

    pub fn label(&self) -> String {
        match (&self.name, self.address.0) {
            (Some(name), _) => format!("{} {name}", self.kind.0),
            (None, 0) => self.kind.0.into(),
            (None, address) => format!("{} {address:#x}", self.kind.0),
        }
    }
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Times {
    pub wait_ns: u64,
    pub waits: u64,
    pub worst_ns: u64,
}

impl Times {
    pub fn plus(self, other: Self) -> Self {
        Self {
            wait_ns: self.wait_ns.saturating_add(other.wait_ns),
            waits: self.waits.saturating_add(other.waits),
            worst_ns: self.worst_ns.max(other.worst_ns),
        }
    }
}

/// One object.
#[derive(Clone, Serialize)]
pub struct Ranked {
    #[serde(flatten)]
    pub lock: LockName,
    #[serde(flatten)]
    pub waits: Waits,
}

/// Objects of one kind that have one name, or that are waited for at one place.
#[derive(Clone, Serialize)]
pub struct CallSite {
    /// The one that was waited for the most.
    #[serde(flatten)]
    pub lock: LockName,
    pub objects: usize,
    pub site: Option<Frame>,
    #[serde(flatten)]
    pub waits: Waits,
}

impl CallSite {
    /// Whether its name is that of a whole variable, and so says enough without the site.
    pub fn is_named(&self) -> bool {
        self.lock.variable().is_some()
    }

    /// Such as "mutex table_lock" or "780 mutexes".
    pub fn label(&self) -> String {
        let kind = self.lock.kind.0;
        match self.objects {
            1 => self.lock.label(),
            // Its objects are only its stacks.
            _ if self.lock.kind.family() == Family::Other => self.lock.label(),
            count if self.is_named() => format!("{} ({count} of them)", self.lock.label()),
            count => format!("{count} {kind}{}", if kind.ends_with('x') { "es" } else { "s" }),
        }
    }
}

#[derive(Clone, Serialize)]
pub struct ThreadShare {
    pub pid: u32,
    pub tid: u32,
    pub process: String,
    pub name: String,
    pub wait_ns: u64,
}

#[derive(Clone, Serialize)]
pub struct Waits {
    /// False if the threads were idle, waiting for work or for an event.
    pub contended: bool,
    /// Whether any of the figures come from a sample.
    pub estimated: bool,
    #[serde(flatten)]
    pub times: Times,
    pub median_ns: Option<u64>,
    pub p99_ns: Option<u64>,
    pub unfinished_waits: u64,
    pub threads: Vec<ThreadShare>,
    pub waiters: Vec<Waiter>,
    pub holders: Vec<Holder>,
}

#[derive(Clone, Serialize)]
pub struct Waiter {
    #[serde(flatten)]
    pub times: Times,
    pub stack: Stack,
}

#[derive(Clone, Serialize)]
pub struct Holder {
    pub wait_ns: u64,
    pub taken_at: Stack,
    pub released: bool,
    pub stack: Stack,
    /// Known only in a sampled report, where `stack` is where the thread was seen.
    pub thread: Option<HoldingThread>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub struct HoldingThread {
    pub tid: u32,
    /// Empty if the thread has gone.
    pub name: String,
    pub state: HolderState,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HolderState {
    Running,
    Blocked,
    Exited,
    OtherProcess,
}

#[derive(Clone, Serialize)]
pub struct Deadlock {
    #[serde(skip)]
    pub is_proven: bool,
    pub cause: Cause,
    /// In a cycle, each waits for the next, and the last for the first.
    pub threads: Vec<StuckThread>,
    pub exited_holder: Option<ExitedHolder>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Cycle,
    HolderExited,
    /// Every thread of a process waits, for objects whose holders are not known.
    AllWaiting,
}

#[derive(Clone, Serialize)]
pub struct ExitedHolder {
    pub pid: u32,
    pub tid: u32,
    pub name: String,
    pub held: Use,
}

#[derive(Clone, Serialize)]
pub struct StuckThread {
    pub pid: u32,
    pub tid: u32,
    pub name: String,
    pub holds: Vec<Use>,
    pub wants: Use,
    pub waited_ns: u64,
}

/// A lock, and where a thread took it or asks for it.
#[derive(Clone, Serialize)]
pub struct Use {
    #[serde(flatten)]
    pub lock: LockName,
    pub reading: bool,
    pub stack: Stack,
}

#[derive(Clone, Serialize)]
pub struct Inversion {
    /// Each takes what the next holds, and the last takes what the first holds.
    pub steps: Vec<Step>,
}

#[derive(Clone, Serialize)]
pub struct Step {
    pub tid: u32,
    pub held: Use,
    pub took: Use,
}
