//! Finds hangs among threads that wait without a deadline.
//!
//! A waiting thread takes and releases nothing, and never claims a lock that it does not hold. So
//! if two looks in a row find every thread of a cycle in the same wait, the cycle was real at one
//! instant, and stays. The exception is a lock that some other thread will release. That is why
//! semaphores, and locks that have been handed over before, only make a cycle suspect. So do the two
//! shapes in which programs use a lock as a signal, while any other thread can run: waiting for
//! one's own lock, and joining the thread that waits for it.
//!
//! Even a proven cycle leaves the process's other threads to finish, or to unlock for a holder. So it
//! is final only when none of them can run.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::{MILLISECOND, Nanos};
use parkline_trace::{Claim, Key, Kind, Trace};

use super::cycles;
use super::report::Cause;
use super::sighting::{Held, Sighting, Waiting};
use crate::procfs;

/// Gives a mutex that is being handed over for the first time a while to arrive.
const PATIENCE: Nanos = 1200 * MILLISECOND;

/// How many threads are listed where they all wait for the same reason.
const MAX_LISTED: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Certainty {
    Suspected,
    /// Its threads cannot free themselves, but others in their processes can still run.
    Proven,
    /// No thread of its processes can run.
    Final,
}

pub struct Hang {
    pub cause: Cause,
    /// Indexes of threads. In a cycle, each waits for the next.
    pub threads: Vec<usize>,
    pub certainty: Certainty,
}

struct Graph<'a> {
    trace: &'a Trace,
    threads: &'a [Sighting],
    /// The waits that are old enough to count, by their threads' indexes.
    stuck: HashMap<usize, &'a Waiting>,
    by_tid: HashMap<u32, usize>,
    explained: HashSet<usize>,
    holders: HashMap<Key, Vec<(usize, Held)>>,
}

impl Graph<'_> {
    fn has_owner(&self, key: Key) -> bool {
        let lock = self.trace.locks.get(self.trace.locks.find(key.0));
        key.kind() != Kind::Semaphore && lock.is_none_or(|it| it.handed_over.load(Relaxed) == 0)
    }

    fn state(&self, thread: usize) -> char {
        procfs::status(self.threads[thread].tid).map_or('X', |it| it.state)
    }

    /// The stuck threads that `thread` waits for.
    fn blockers(&self, thread: usize, guesses: bool) -> Vec<usize> {
        let wait = self.stuck[&thread];
        let key = wait.needs.key();
        let has_owner = self.has_owner(key);
        let mut found = match key.kind() {
            _ if !has_owner && !guesses => Vec::new(),
            Kind::Semaphore => {
                let taker = self.trace.taker(key);
                let tid = (taker.key.load(Relaxed) == key.0).then(|| taker.tid.load(Relaxed));
                tid.and_then(|tid| self.by_tid.get(&tid).copied()).into_iter().collect()
            }
            Kind::Thread => {
                self.by_tid.get(&(wait.needs_address as u32)).into_iter().copied().collect()
            }
            _ => self.lock_blockers(thread, wait.needs, guesses),
        };
        // A consumer waits for the semaphore that it took last, and a condvar waiter may keep one
        // level of a recursive mutex.
        let may_block_itself = has_owner && wait.key.kind() != Kind::Condvar;
        found.retain(|other| self.is_unexplained(*other) && (*other != thread || may_block_itself));
        found
    }

    /// Which threads may be on a cycle. The waiters of one lock share a node, so the graph stays small.
    fn suspects(&self) -> Vec<bool> {
        let (mut graph, mut locks) = (vec![Vec::new(); self.threads.len()], HashMap::new());
        for (&thread, wait) in &self.stuck {
            let key = wait.needs.key();
            graph[thread] = match key.kind().is_held() {
                true => vec![*locks.entry(wait.needs.0).or_insert_with(|| {
                    let holders = self.holders.get(&key).into_iter().flatten();
                    graph.push(holders.map(|(holder, _)| *holder).collect());
                    graph.len() - 1
                })],
                false => self.blockers(thread, true),
            };
        }
        cycles::reach_one(&graph)
    }

    fn is_unexplained(&self, thread: usize) -> bool {
        self.stuck.contains_key(&thread) && !self.explained.contains(&thread)
    }

    /// The claims on a lock, less those on earlier locks at its address that were freed while held.
    /// Two claims that exclude each other cannot both be on this one, so the later stands.
    fn claims(&self, key: Key) -> Vec<(usize, Claim)> {
        let all = self.holders.get(&key).map_or(&[][..], Vec::as_slice);
        let latest = |writes: bool| {
            all.iter().filter(|it| !writes || !it.1.claim.reads()).max_by_key(|it| it.1.since)
        };
        let (latest_writer, latest) = (latest(true), latest(false));
        let is_outdated = |(thread, hold): &(usize, Held)| {
            let rival = if hold.claim.reads() { latest_writer } else { latest };
            rival.is_some_and(|(at, other)| at != thread && other.since > hold.since)
        };
        all.iter().filter(|it| !is_outdated(it)).map(|(at, hold)| (*at, hold.claim)).collect()
    }

    /// Whether every thread of the process is asleep, either in a wait that only another of them can
    /// end, or in one that `is_hopeless`.
    fn is_stalled(&self, pid: u32, is_hopeless: impl Fn(&Waiting) -> bool) -> bool {
        // A signal handler may post a semaphore, wake a futex or end a `pause`.
        let has_handlers = procfs::handles_signals(pid);
        let is_closed = |wait: &Waiting| {
            let yields_to_handler = [Kind::Semaphore, Kind::Futex].contains(&wait.key.kind());
            is_hopeless(wait) || !(wait.is_open || has_handlers && yields_to_handler)
        };
        let is_out = |tid| {
            procfs::status(tid).is_none_or(|it| "ZX".contains(it.state))
                || !has_handlers && procfs::is_paused(tid)
        };
        let mut others = procfs::threads(pid).filter(|tid| !self.by_tid.contains_key(tid));
        let mut waiters = self.stuck.iter().filter(|(at, _)| self.threads[**at].pid == pid);
        // The waiters come last, as a process that is being killed has no other threads either.
        others.all(is_out) && waiters.all(|(at, wait)| is_closed(wait) && self.state(*at) == 'S')
    }

    /// Judges a cycle of locks that have owners.
    fn judge(&self, cycle: &[usize]) -> Certainty {
        let needs = cycle.iter().map(|at| self.stuck[at].needs.key());
        let locks: HashSet<_> = needs.filter(|key| key.kind() != Kind::Thread).collect();
        let may_be_signal = locks.len() <= 1;
        let is_hopeless = |wait: &Waiting| !may_be_signal && locks.contains(&wait.needs.key());
        let pids: HashSet<_> = cycle.iter().map(|at| self.threads[*at].pid).collect();
        match pids.into_iter().all(|pid| self.is_stalled(pid, is_hopeless)) {
            true => Certainty::Final,
            false if may_be_signal => Certainty::Suspected,
            false => Certainty::Proven,
        }
    }

    fn lock_blockers(&self, thread: usize, needs: Claim, guesses: bool) -> Vec<usize> {
        let holders = self.claims(needs.key());
        let all = || holders.iter().map(|(holder, _)| *holder).collect();
        match holders.iter().find(|(_, claim)| !claim.reads()) {
            _ if holders.is_empty() => Vec::new(),
            Some((writer, _)) if holders.iter().all(|(other, _)| other == writer) => vec![*writer],
            // One of the claims is outdated, and the tick does not tell which.
            Some(_) if guesses => all(),
            Some(_) => Vec::new(),
            None if !needs.reads() => all(),
            // A reader that sleeps on a read-held lock is queued behind a writer.
            None if self.state(thread) == 'S' => {
                let writes = Claim::new(needs.key(), false);
                self.stuck.iter().filter(|(_, it)| it.needs == writes).map(|(at, _)| *at).collect()
            }
            None => Vec::new(),
        }
    }
}

/// Hangs that have no thread in common. `is_abandoned` says whether a lock's holder has exited.
pub fn find(
    trace: &Trace,
    earlier: &[Sighting],
    threads: &[Sighting],
    is_abandoned: impl Fn(Key) -> bool,
    now: Nanos,
) -> Vec<Hang> {
    let seen: HashSet<_> = earlier.iter().filter_map(|it| Some((it.tid, it.wait?.since))).collect();
    let waits = threads.iter().enumerate().filter_map(|(at, it)| Some((at, it.wait.as_ref()?)));
    let waits = waits.filter(|(at, wait)| {
        let is_old = now.saturating_sub(wait.since) >= PATIENCE;
        is_old && wait.needs.0 != 0 && seen.contains(&(threads[*at].tid, wait.since))
    });
    let stuck: HashMap<_, _> = waits.collect();
    let by_tid = stuck.keys().map(|at| (threads[*at].tid, *at)).collect();
    let (explained, holders) = Default::default();
    let mut graph = Graph { trace, threads, stuck, by_tid, explained, holders };
    for (at, thread) in threads.iter().enumerate() {
        for hold in &thread.holds {
            graph.holders.entry(hold.claim.key()).or_default().push((at, *hold));
        }
    }

    let mut found = Vec::new();
    let suspects = graph.suspects();
    for is_proven in [true, false] {
        for start in (0..threads.len()).filter(|at| suspects[*at]) {
            let blockers = |thread| graph.blockers(thread, !is_proven);
            let cycle = graph.is_unexplained(start).then(|| cycles::shortest(start, blockers));
            let Some(threads) = cycle.flatten() else { continue };
            let is_alive = threads.iter().all(|thread| !"ZX".contains(graph.state(*thread)));
            graph.explained.extend(&threads);
            if is_alive {
                let certainty =
                    if is_proven { graph.judge(&threads) } else { Certainty::Suspected };
                found.push(Hang { cause: Cause::Cycle, threads, certainty });
            }
        }
    }

    let (mut orphans, mut processes) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for (at, wait) in (0..threads.len()).filter_map(|at| Some((at, graph.stuck.get(&at)?))) {
        let key = wait.key;
        if is_abandoned(key) && graph.has_owner(key) && !graph.holders.contains_key(&key) {
            orphans.entry(key).or_default().push(at);
        }
        processes.entry(threads[at].pid).or_default().push(at);
    }
    let suspect = |cause, mut threads: Vec<_>| {
        threads.truncate(MAX_LISTED);
        Hang { cause, threads, certainty: Certainty::Suspected }
    };
    found.extend(orphans.into_values().map(|waiters| suspect(Cause::HolderExited, waiters)));
    let mut sizes = HashMap::<_, usize>::new();
    threads.iter().for_each(|thread| *sizes.entry(thread.pid).or_default() += 1);
    for (pid, waiters) in processes {
        let is_explained =
            found.iter().flat_map(|it| &it.threads).any(|at| threads[*at].pid == pid);
        // The first thread keeps its record after it exits.
        let is_whole = sizes[&pid] <= waiters.len() + 1;
        let is_own_futex = |wait: &Waiting| wait.key.kind() == Kind::Futex && !wait.is_open;
        // A thread on a semaphore most often waits for a signal, so its process is idle.
        let has_semaphore = waiters.iter().any(|at| graph.stuck[at].key.kind() == Kind::Semaphore);
        if !is_explained && is_whole && !has_semaphore && graph.is_stalled(pid, is_own_futex) {
            found.push(suspect(Cause::AllWaiting, waiters));
        }
    }
    found
}
