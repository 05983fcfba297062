//! Finds cycles among threads that wait without a deadline.
//!
//! A waiting thread takes and releases nothing, and never claims a lock that it does not hold. So
//! if two looks in a row find every thread of a cycle in the same wait, the cycle was real at one
//! instant, and stays. The exception is a lock that some other thread will release. That is why
//! semaphores, and locks that have been handed over before, only make a cycle suspect.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::{MILLISECOND, Nanos};
use parkline_trace::{Claim, Key, Kind, Trace};

use super::sighting::{Sighting, Waiting};
use super::{cycles, procfs};

/// Gives a mutex that is being handed over for the first time a while to arrive.
const PATIENCE: Nanos = 1200 * MILLISECOND;

/// Indexes of threads, each of which waits for the next.
pub struct Cycle {
    pub threads: Vec<usize>,
    pub is_proven: bool,
}

struct Graph<'a> {
    trace: &'a Trace,
    threads: &'a [Sighting],
    /// The waits that are old enough to count, by their threads' indexes.
    stuck: HashMap<usize, &'a Waiting>,
    by_tid: HashMap<u32, usize>,
    holders: HashMap<Key, Vec<(usize, Claim)>>,
}

impl Graph<'_> {
    fn has_owner(&self, key: Key) -> bool {
        let lock = self.trace.locks.get(self.trace.locks.find(key.0));
        key.kind() != Kind::Semaphore && lock.is_none_or(|it| it.handed_over.load(Relaxed) == 0)
    }

    fn state(&self, thread: usize) -> char {
        procfs::status(self.threads[thread].tid).map_or('X', |(_, state)| state)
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
            _ => self.lock_blockers(thread, wait.needs),
        };
        // A consumer waits for the semaphore that it took last, and a condvar waiter may keep one
        // level of a recursive mutex.
        let may_block_itself = has_owner && wait.key.kind() != Kind::Condvar;
        found.retain(|other| {
            self.stuck.contains_key(other) && (*other != thread || may_block_itself)
        });
        found
    }

    fn lock_blockers(&self, thread: usize, needs: Claim) -> Vec<usize> {
        let Some(holders) = self.holders.get(&needs.key()) else { return Vec::new() };
        match holders.iter().find(|(_, claim)| !claim.reads()) {
            Some((writer, _)) if holders.iter().all(|(other, _)| other == writer) => vec![*writer],
            // One of the claims is on an earlier lock at this address.
            Some(_) => Vec::new(),
            None if !needs.reads() => holders.iter().map(|(reader, _)| *reader).collect(),
            // A reader that sleeps on a read-held lock is queued behind a writer.
            None if self.state(thread) == 'S' => {
                let writes = Claim::new(needs.key(), false);
                self.stuck.iter().filter(|(_, it)| it.needs == writes).map(|(at, _)| *at).collect()
            }
            None => Vec::new(),
        }
    }
}

/// Cycles that have no thread in common, the proven ones first.
pub fn find(trace: &Trace, earlier: &[Sighting], threads: &[Sighting], now: Nanos) -> Vec<Cycle> {
    let seen: HashSet<_> = earlier.iter().filter_map(|it| Some((it.tid, it.wait?.since))).collect();
    let waits = threads.iter().enumerate().filter_map(|(at, it)| Some((at, it.wait.as_ref()?)));
    let waits = waits.filter(|(at, wait)| {
        let is_old = now.saturating_sub(wait.since) >= PATIENCE;
        is_old && wait.needs.0 != 0 && seen.contains(&(threads[*at].tid, wait.since))
    });
    let stuck: HashMap<_, _> = waits.collect();
    let by_tid = stuck.keys().map(|at| (threads[*at].tid, *at)).collect();
    let mut graph = Graph { trace, threads, stuck, by_tid, holders: HashMap::new() };
    for (at, thread) in threads.iter().enumerate() {
        for hold in &thread.holds {
            graph.holders.entry(hold.claim.key()).or_default().push((at, hold.claim));
        }
    }

    let mut found = Vec::new();
    for is_proven in [true, false] {
        for start in 0..threads.len() {
            let blockers = |thread| graph.blockers(thread, !is_proven);
            let cycle = graph.stuck.contains_key(&start).then(|| cycles::shortest(start, blockers));
            let Some(threads) = cycle.flatten() else { continue };
            let is_alive = threads.iter().all(|thread| !"ZX".contains(graph.state(*thread)));
            threads.iter().for_each(|thread| _ = graph.stuck.remove(thread));
            if is_alive {
                found.push(Cycle { threads, is_proven });
            }
        }
    }
    found
}
