//! A copy of one thread's record, which holds still while it is examined.

use std::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::Nanos;
use parkline_trace::{Claim, Id, Key, Thread};

pub struct Sighting {
    pub index: usize,
    pub process: u32,
    pub pid: u32,
    pub tid: u32,
    pub wait: Option<Waiting>,
    pub holds: Vec<Held>,
}

#[derive(Clone, Copy)]
pub struct Waiting {
    pub since: Nanos,
    pub key: Key,
    pub needs: Claim,
    pub needs_address: u64,
    pub lock: Id,
    pub stack: Id,
    /// Whether a deadline or another process may end it.
    pub is_open: bool,
}

#[derive(Clone, Copy)]
pub struct Held {
    pub claim: Claim,
    pub address: u64,
    pub site: u64,
    pub since: Nanos,
}

impl Sighting {
    pub fn of((index, tid, thread): (usize, u32, &Thread)) -> Self {
        let wait = &thread.wait;
        let wait = wait.start().map(|start| Waiting {
            since: start.time(),
            key: Key(wait.key.load(Relaxed)),
            needs: Claim(wait.needs.load(Relaxed)),
            needs_address: wait.needs_address.load(Relaxed),
            lock: wait.lock.load(Relaxed),
            stack: wait.stack.load(Relaxed),
            is_open: wait.is_open.load(Relaxed) != 0,
        });
        let holds = thread.holds().map(|(claim, hold)| Held {
            claim,
            address: hold.address.load(Relaxed),
            site: hold.site.load(Relaxed),
            since: hold.since.load(Relaxed),
        });
        let (process, pid) = (thread.process.load(Relaxed), thread.pid.load(Relaxed));
        Self { index, process, pid, tid, wait, holds: holds.collect() }
    }
}
