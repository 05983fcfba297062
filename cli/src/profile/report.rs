//! The report, which is also the JSON document. Its fields are listed in docs/profiling.md.

use parkline_trace as trace;
use serde::Serialize;

use super::stack::{Hex, Stack};
use crate::launch::Fate;

#[derive(Serialize)]
pub struct Report {
    pub command: Vec<String>,
    pub ending: Ending,
    pub elapsed_ns: u64,
    pub processes: u32,
    pub locks: Vec<Ranked>,
    pub condvars: Vec<Ranked>,
    pub deadlocks: Vec<Deadlock>,
    pub suspected_deadlocks: Vec<Deadlock>,
    /// `None` if lock order was not recorded.
    pub lock_order_warnings: Option<Vec<Inversion>>,
    pub dropped: Dropped,
}

/// Why recording ended.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
pub enum Ending {
    Exit { status: i32 },
    Signal { signal: i32 },
    Deadlock,
    Duration,
}

impl From<Fate> for Ending {
    fn from(fate: Fate) -> Self {
        match fate {
            Fate::Exit(status) => Self::Exit { status },
            Fate::Signal(signal) => Self::Signal { signal },
        }
    }
}

#[derive(Serialize)]
pub struct Dropped {
    pub threads: u64,
    pub waits: u64,
    pub stacks: u64,
    pub holds: u64,
    pub lock_orders: u64,
}

/// The word for a kind of object.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Kind(pub &'static str);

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
    pub fn label(&self) -> String {
        let name = self.name.clone().unwrap_or_else(|| format!("{:#x}", self.address.0));
        format!("{} {name}", self.kind.0)
    }
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Times {
    pub wait_ns: u64,
    pub waits: u64,
    pub worst_ns: u64,
}

#[derive(Serialize)]
pub struct Ranked {
    #[serde(flatten)]
    pub lock: LockName,
    #[serde(flatten)]
    pub times: Times,
    pub unfinished_waits: u64,
    pub waiters: Vec<Waiter>,
    pub holders: Vec<Holder>,
}

#[derive(Serialize)]
pub struct Waiter {
    #[serde(flatten)]
    pub times: Times,
    pub stack: Stack,
}

#[derive(Serialize)]
pub struct Holder {
    pub wait_ns: u64,
    pub taken_at: Stack,
    pub released: bool,
    pub stack: Stack,
}

#[derive(Clone, Serialize)]
pub struct Deadlock {
    #[serde(skip)]
    pub is_proven: bool,
    /// Each waits for the next, and the last for the first.
    pub threads: Vec<StuckThread>,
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

#[derive(Serialize)]
pub struct Inversion {
    /// Each takes what the next holds, and the last takes what the first holds.
    pub steps: Vec<Step>,
}

#[derive(Serialize)]
pub struct Step {
    pub tid: u32,
    pub held: Use,
    pub took: Use,
}
