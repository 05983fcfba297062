//! Looks at the threads' records while the program runs.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use parkline::sys::clock::{self, Nanos};
use parkline_trace::{Claim, Id, Key, Kind, Trace};

use super::deadlock::{self, Cycle};
use super::order;
use super::procfs::{self, Maps};
use super::ranking::{self, Unfinished};
use super::report::{Deadlock, Dropped, Ending, Report, StuckThread, Use};
use super::sighting::{Held, Sighting, Waiting};
use super::symbols::{Location, Symbols};

/// Of each kind, proven and suspected.
const MAX_DEADLOCKS: usize = 100;

pub struct Watcher {
    trace: &'static Trace,
    symbols: Symbols,
    earlier: Vec<Sighting>,
    /// Where the holders of awaited locks took them, by process and address. It is looked up while
    /// they live, in case they never let go.
    sites: HashMap<(u32, u64), Location>,
    unfinished: HashMap<Id, Unfinished>,
    /// The threads of each cycle in `deadlocks`, with what they need.
    reported: HashSet<Vec<(u32, u64)>>,
    deadlocks: Vec<Deadlock>,
}

impl Watcher {
    pub fn new(trace: &'static Trace) -> Self {
        Self {
            trace,
            symbols: Symbols::new(trace),
            earlier: Vec::new(),
            sites: HashMap::new(),
            unfinished: HashMap::new(),
            reported: HashSet::new(),
            deadlocks: Vec::new(),
        }
    }

    /// Frees the records of dead threads, and returns the deadlocks that are new.
    pub fn look(&mut self) -> Vec<Deadlock> {
        let now = clock::now();
        // After `exec`, a thread's id is in a second record, with a later process number.
        let mut latest = HashMap::new();
        for (_, tid, thread) in self.trace.live_threads() {
            let process = latest.entry(tid).or_insert(0);
            *process = thread.process.load(Relaxed).max(*process);
        }
        // A record is copied after its thread is found dead, so that the copy is final.
        let (live, dead): (Vec<_>, Vec<_>) = self.trace.live_threads().partition(|(_, tid, it)| {
            procfs::exists(*tid) && latest.get(tid).is_none_or(|at| *at <= it.process.load(Relaxed))
        });
        let [live, dead] =
            [live, dead].map(|it| it.into_iter().map(Sighting::of).collect::<Vec<_>>());
        self.cut_short(&dead, now);
        for thread in dead {
            // Release pairs with the acquire of the next thread to reserve the record.
            self.trace.owners[thread.index].store(0, Release);
        }
        self.locate_holders(&live);
        let cycles = deadlock::find(self.trace, &self.earlier, &live, now);
        let found = cycles.iter().filter_map(|cycle| self.note(cycle, &live, now)).collect();
        self.earlier = live;
        found
    }

    fn locate_holders(&mut self, threads: &[Sighting]) {
        let wanted: HashSet<_> = threads.iter().filter_map(|it| Some(it.wait?.key)).collect();
        let processes: HashSet<_> = threads.iter().map(|it| it.process).collect();
        self.sites.retain(|(process, _), _| processes.contains(process));
        for thread in threads {
            for hold in thread.holds.iter().filter(|hold| wanted.contains(&hold.claim.key())) {
                let locate = || self.symbols.live(&Maps::of(thread.tid), hold.site);
                self.sites.entry((thread.process, hold.site)).or_insert_with(locate);
            }
        }
    }

    /// Books the waits that these threads will not finish, and blames those of them that hold on.
    fn cut_short(&mut self, threads: &[Sighting], now: Nanos) {
        let trace = self.trace;
        for thread in threads {
            for hold in &thread.holds {
                let id = trace.locks.find(hold.claim.key().0);
                if let Some(site) = self.sites.get(&(thread.process, hold.site))
                    && let Some(span @ 1..) = trace.locks.get(id).map(|it| trace.settle(it, now))
                {
                    let holders = &mut self.unfinished.entry(id).or_default().holders;
                    *holders.entry(site.clone()).or_default() += span;
                }
            }
        }
        for thread in threads {
            if let Some(wait) = thread.wait {
                self.unfinished.entry(wait.lock).or_default().waits += 1;
                trace.end_wait(&trace.threads[thread.index], now, true);
            }
        }
    }

    /// Describes a cycle, if it is new.
    fn note(&mut self, cycle: &Cycle, threads: &[Sighting], now: Nanos) -> Option<Deadlock> {
        let members = cycle.threads.iter().map(|at| Some((&threads[*at], threads[*at].wait?)));
        let members: Vec<_> = members.collect::<Option<_>>()?;
        let mut identity: Vec<_> =
            members.iter().map(|(it, wait)| (it.tid, wait.needs.0)).collect();
        identity.sort_unstable();
        let alike = self.deadlocks.iter().filter(|it| it.is_proven == cycle.is_proven).count();
        if alike >= MAX_DEADLOCKS || !self.reported.insert(identity) {
            return None;
        }
        let wanted: Vec<_> = members.iter().map(|(_, wait)| wait.needs.key()).collect();
        let threads = members.iter().map(|(it, wait)| self.describe(it, wait, &wanted, now));
        let deadlock = Deadlock { is_proven: cycle.is_proven, threads: threads.collect() };
        self.deadlocks.push(deadlock.clone());
        Some(deadlock)
    }

    fn describe(
        &mut self,
        thread: &Sighting,
        wait: &Waiting,
        wanted: &[Key],
        now: Nanos,
    ) -> StuckThread {
        let (trace, maps) = (self.trace, Maps::of(thread.tid));
        let name = |symbols: &mut Symbols, key: Key, address| {
            symbols.recorded_lock(trace.locks.find(key.0)).unwrap_or_else(|| {
                let location = symbols.live(&maps, address);
                symbols.lock(key, thread.pid, address, &location)
            })
        };
        let semaphores = wanted.iter().filter(|key| key.kind() == Kind::Semaphore);
        let taken = semaphores.filter_map(|key| {
            let taker = trace.taker(*key);
            let (address, site) = (taker.address.load(Relaxed), taker.site.load(Relaxed));
            let is_ours = taker.key.load(Relaxed) == key.0 && taker.tid.load(Relaxed) == thread.tid;
            is_ours.then_some(Held { claim: Claim::new(*key, false), address, site })
        });
        let symbols = &mut self.symbols;
        let holds = thread.holds.iter().copied().chain(taken).map(|hold| {
            let site = symbols.live(&maps, hold.site);
            let lock = name(symbols, hold.claim.key(), hold.address);
            Use { lock, reading: hold.claim.reads(), stack: symbols.call(&site) }
        });
        StuckThread {
            pid: thread.pid,
            tid: thread.tid,
            name: procfs::status(thread.tid).unwrap_or_default().0,
            holds: holds.collect(),
            wants: Use {
                lock: name(symbols, wait.needs.key(), wait.needs_address),
                reading: wait.needs.reads(),
                stack: symbols.stack(wait.stack),
            },
            waited_ns: now.saturating_sub(wait.since),
        }
    }

    /// Ends the recording. Waits that are still going on count up to now.
    pub fn finish(mut self, command: &[OsString], ending: Ending, elapsed: Duration) -> Report {
        let trace = self.trace;
        let threads: Vec<_> = trace.live_threads().map(Sighting::of).collect();
        trace.header.closed.store(1, Relaxed);
        self.cut_short(&threads, clock::now());
        let ranked = ranking::rank(trace, &mut self.symbols, self.unfinished);
        let (condvars, locks) =
            ranked.into_iter().partition(|it| it.lock.kind == Kind::Condvar.into());
        let (deadlocks, suspected_deadlocks) =
            self.deadlocks.into_iter().partition(|it| it.is_proven);
        let records_order = trace.header.records_order.load(Relaxed) != 0;
        let order = records_order.then(|| order::inversions(trace, &mut self.symbols));
        let unchecked = order.as_ref().map_or(0, |(_, unchecked)| *unchecked);
        Report {
            command: command.iter().map(|word| word.to_string_lossy().into()).collect(),
            ending,
            elapsed_ns: elapsed.as_nanos() as u64,
            processes: trace.process_count.load(Relaxed),
            locks,
            condvars,
            deadlocks,
            suspected_deadlocks,
            lock_order_warnings: order.map(|(inversions, _)| inversions),
            dropped: Dropped {
                threads: trace.dropped.threads.load(Relaxed),
                waits: trace.dropped.waits.load(Relaxed),
                stacks: trace.dropped.stacks.load(Relaxed),
                holds: trace.dropped.holds.load(Relaxed),
                lock_orders: trace.dropped.orders.load(Relaxed).saturating_add(unchecked),
            },
        }
    }
}
