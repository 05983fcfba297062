//! A copy of one thread's record, which holds still while it is examined.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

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
}

#[derive(Clone, Copy)]
pub struct Held {
    pub claim: Claim,
    pub address: u64,
    pub site: u64,
}

impl Sighting {
    pub fn of((index, tid, thread): (usize, u32, &Thread)) -> Self {
        let wait = &thread.wait;
        // Acquire pairs with the release in `Trace::begin_wait`.
        let since = wait.since.load(Acquire);
        let wait = (since != 0).then(|| Waiting {
            since,
            key: Key(wait.key.load(Relaxed)),
            needs: Claim(wait.needs.load(Relaxed)),
            needs_address: wait.needs_address.load(Relaxed),
            lock: wait.lock.load(Relaxed),
            stack: wait.stack.load(Relaxed),
        });
        let holds = thread.holds().map(|(claim, hold)| Held {
            claim,
            address: hold.address.load(Relaxed),
            site: hold.site.load(Relaxed),
        });
        let (process, pid) = (thread.process.load(Relaxed), thread.pid.load(Relaxed));
        Self { index, process, pid, tid, wait, holds: holds.collect() }
    }
}
