//! Puts names and stacks to the hangs that `deadlock` finds, once for each.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Claim, Key, Kind, Nanos, Trace};

use super::census::Census;
use super::code::Code;
use super::deadlock::{Certainty, Hang};
use super::report::{Cause, Deadlock, ExitedHolder, LockName, StuckThread, Use};
use super::sighting::{Held, Sighting, Waiting};
use super::stack::Hex;
use super::symbols::Symbols;

/// Of each kind, proven and suspected.
const MAX_DEADLOCKS: usize = 100;
const MAX_ABANDONED: usize = 10_000;

/// A lock whose holder exited.
pub struct Abandoned {
    pub pid: u32,
    pub tid: u32,
    pub hold: Held,
}

#[derive(Default)]
pub struct Findings {
    pub deadlocks: Vec<Deadlock>,
    pub abandoned: HashMap<Key, Abandoned>,
    /// For each of `deadlocks`: whether it is proven, and its threads with what they need.
    reported: HashSet<(bool, Vec<(u32, u64)>)>,
    /// The threads of the proven ones: the index in `deadlocks`, and when the thread's wait began.
    deadlocked: HashMap<u32, (usize, Nanos)>,
}

/// What it takes to describe a thread.
pub struct Describer<'a> {
    pub trace: &'a Trace,
    pub symbols: &'a mut Symbols,
    pub census: &'a Census,
    pub now: Nanos,
}

impl Findings {
    pub fn note_exit(&mut self, &Sighting { pid, tid, ref holds, .. }: &Sighting) {
        self.deadlocked.remove(&tid);
        if self.abandoned.len() > MAX_ABANDONED {
            self.abandoned.clear();
        }
        let holds = holds.iter().map(|&hold| (hold.claim.key(), Abandoned { pid, tid, hold }));
        self.abandoned.extend(holds);
    }

    /// Makes a deadlock merely suspected once one of its threads has gone on, as when a third thread
    /// unlocks for the holder. Returns the ids of such threads, one for each deadlock.
    pub fn withdraw<'a>(&mut self, threads: impl IntoIterator<Item = &'a Sighting>) -> Vec<u32> {
        let mut freed = Vec::new();
        for &Sighting { tid, wait, .. } in threads {
            if let Some(&(index, since)) = self.deadlocked.get(&tid)
                && wait.is_none_or(|wait| wait.since != since)
            {
                self.deadlocks[index].is_proven = false;
                self.deadlocked.retain(|_, (other, _)| *other != index);
                self.reported.retain(|(_, members)| members.iter().all(|(it, _)| *it != tid));
                freed.push(tid);
            }
        }
        freed
    }

    /// Describes a hang, if it is new.
    pub fn note(
        &mut self,
        hang: &Hang,
        threads: &[Sighting],
        with: &mut Describer,
    ) -> Option<Deadlock> {
        let members = hang.threads.iter().map(|at| Some((&threads[*at], threads[*at].wait?)));
        let members: Vec<_> = members.collect::<Option<_>>()?;
        let mut identity: Vec<_> =
            members.iter().map(|(it, wait)| (it.tid, wait.needs.0)).collect();
        identity.sort_unstable();
        let (is_proven, cause) = (hang.certainty != Certainty::Suspected, hang.cause);
        let alike = self.deadlocks.iter().filter(|it| it.is_proven == is_proven).count();
        if alike >= MAX_DEADLOCKS || !self.reported.insert((is_proven, identity)) {
            return None;
        }
        let wanted: Vec<_> = members.iter().map(|(_, wait)| wait.needs.key()).collect();
        let exited = self.abandoned.get(&wanted[0]).filter(|_| hang.cause == Cause::HolderExited);
        let exited_holder = exited.map(|&Abandoned { pid, tid, hold }| {
            // Another process's addresses mean nothing in the waiter's.
            let maps =
                if pid == members[0].0.pid { Code::of(members[0].0.tid) } else { Code::of(pid) };
            let name = with.census.thread_name(pid, tid);
            ExitedHolder { pid, tid, name, held: with.hold(&maps, pid, hold) }
        });
        let threads = members.iter().map(|(it, wait)| with.thread(it, wait, hang.cause, &wanted));
        let deadlock = Deadlock { is_proven, cause, threads: threads.collect(), exited_holder };
        if is_proven {
            let index = self.deadlocks.len();
            self.deadlocked.extend(members.iter().map(|(it, wait)| (it.tid, (index, wait.since))));
        }
        self.deadlocks.push(deadlock.clone());
        Some(deadlock)
    }
}

impl Describer<'_> {
    fn name(&mut self, maps: &Code, pid: u32, key: Key, address: u64) -> LockName {
        if key.kind() == Kind::Thread {
            let name = format!("{address} ({})", self.census.thread_name(pid, address as u32));
            return LockName {
                kind: key.kind().into(),
                name: Some(name),
                address: Hex(address),
                pid,
            };
        }
        self.symbols.recorded_lock(self.trace.locks.find(key.0)).unwrap_or_else(|| {
            let location = self.symbols.live(maps, address);
            self.symbols.lock(key.kind(), pid, address, &location)
        })
    }

    fn hold(&mut self, maps: &Code, pid: u32, hold: Held) -> Use {
        let site = self.symbols.live(maps, hold.site);
        let lock = self.name(maps, pid, hold.claim.key(), hold.address);
        Use { lock, reading: hold.claim.reads(), stack: self.symbols.call(&site) }
    }

    fn thread(
        &mut self,
        thread: &Sighting,
        wait: &Waiting,
        cause: Cause,
        wanted: &[Key],
    ) -> StuckThread {
        let (trace, maps, &Sighting { pid, tid, .. }) = (self.trace, Code::of(thread.tid), thread);
        let semaphores = wanted.iter().filter(|key| key.kind() == Kind::Semaphore);
        let taken = semaphores.filter_map(|key| {
            let taker = trace.taker(*key);
            let (address, site) = (taker.address.load(Relaxed), taker.site.load(Relaxed));
            let is_ours = taker.key.load(Relaxed) == key.0 && taker.tid.load(Relaxed) == tid;
            is_ours.then_some(Held { claim: Claim::new(*key, false), address, site, since: 0 })
        });
        let holds = thread.holds.iter().copied().chain(taken);
        // Outside a cycle, a condvar waiter lacks its signal and not its mutex.
        let key = if cause == Cause::AllWaiting { wait.key } else { wait.needs.key() };
        StuckThread {
            pid,
            tid,
            name: self.census.thread_name(pid, tid),
            holds: holds.map(|hold| self.hold(&maps, pid, hold)).collect(),
            wants: Use {
                lock: self.name(&maps, pid, key, wait.needs_address),
                reading: wait.needs.reads(),
                stack: self.symbols.stack(wait.stack),
            },
            waited_ns: self.now.saturating_sub(wait.since),
        }
    }
}
