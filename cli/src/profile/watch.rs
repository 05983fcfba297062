//! Looks at the threads' records while the program runs.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use parkline::sys::clock::{self, Nanos};
use parkline_trace::{Id, Trace};

use super::census::Census;
use super::code::Code;
use super::deadlock::Certainty;
use super::diagnosis::{Describer, Findings};
use super::recording::Recording;
use super::report::{Deadlock, Dropped, Ending, Report};
use super::sighting::Sighting;
use super::symbols::{Location, Symbols};
use super::tallies::{self, Unfinished};
use super::{deadlock, order, ranking};
use crate::procfs;

/// What one look has found.
pub struct News {
    /// The deadlocks, proven or suspected, that no earlier look found.
    pub deadlocks: Vec<Deadlock>,
    /// A thread of each deadlock that has ended after all.
    pub freed: Vec<u32>,
    /// The deadlocked processes of which no thread can run.
    pub stalled: BTreeSet<u32>,
}

pub struct Watcher {
    trace: &'static Trace,
    symbols: Symbols,
    census: Census,
    earlier: Vec<Sighting>,
    /// Where the holders of awaited locks took them, by process and address. It is looked up while
    /// they live, in case they never let go.
    sites: HashMap<(u32, u64), Location>,
    unfinished: HashMap<Id, Unfinished>,
    findings: Findings,
}

impl Watcher {
    pub fn new(recording: &Recording) -> Self {
        let trace = recording.trace();
        Self {
            trace,
            symbols: Symbols::new(trace),
            census: Census::new(recording, clock::now()),
            earlier: Vec::new(),
            sites: HashMap::new(),
            unfinished: HashMap::new(),
            findings: Findings::default(),
        }
    }

    /// Frees the records of dead threads, and looks for deadlocks.
    pub fn look(&mut self) -> News {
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
        // The record that a thread has left behind at an `exec` says nothing of it.
        let is_latest = |it: &&Sighting| latest.get(&it.tid).is_none_or(|at| *at <= it.process);
        let freed = self.findings.withdraw(live.iter().chain(dead.iter().filter(is_latest)));
        self.cut_short(&dead, now);
        for thread in dead {
            self.findings.note_exit(&thread);
            // Release pairs with the acquire of the next thread to reserve the record.
            self.trace.owners[thread.index].store(0, Release);
        }
        self.locate_holders(&live);
        self.census.look(&live, now);
        let Self { trace, symbols, census, findings, .. } = self;
        // A lock that has a holder again was released for the one that exited.
        for hold in live.iter().flat_map(|thread| &thread.holds) {
            findings.abandoned.remove(&hold.claim.key());
        }
        let is_abandoned = |key| findings.abandoned.contains_key(&key);
        let hangs = deadlock::find(trace, &self.earlier, &live, is_abandoned, now);
        let mut describer = Describer { trace, symbols, census, now };
        let deadlocks =
            hangs.iter().filter_map(|it| findings.note(it, &live, &mut describer)).collect();
        let last = hangs.iter().filter(|it| it.certainty == Certainty::Final);
        let stalled = last.flat_map(|it| &it.threads).map(|at| live[*at].pid).collect();
        self.earlier = live;
        News { deadlocks, freed, stalled }
    }

    /// Whether any recorded process is still running.
    pub fn has_survivors(&self) -> bool {
        self.census.survivors().next().is_some()
    }

    fn locate_holders(&mut self, threads: &[Sighting]) {
        let wanted: HashSet<_> = threads.iter().filter_map(|it| Some(it.wait?.key)).collect();
        let processes: HashSet<_> = threads.iter().map(|it| it.process).collect();
        self.sites.retain(|(process, _), _| processes.contains(process));
        let mut code = HashMap::new();
        for thread in threads {
            for hold in thread.holds.iter().filter(|hold| wanted.contains(&hold.claim.key())) {
                let locate = || {
                    let code = code.entry(thread.process).or_insert_with(|| Code::of(thread.tid));
                    self.symbols.live(code, hold.site)
                };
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
                    let unfinished = self.unfinished.entry(id).or_default();
                    *unfinished.holders.entry(site.clone()).or_default() += span;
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

    /// Ends the recording. Waits that are still going on count up to now. `outlived` says
    /// that the first process has ended, so that any other which runs on needs a mention.
    pub fn finish(
        mut self,
        command: &[OsString],
        ending: Ending,
        elapsed: Duration,
        outlived: bool,
    ) -> Report {
        let trace = self.trace;
        let threads: Vec<_> = trace.live_threads().map(Sighting::of).collect();
        trace.header.closed.store(1, Relaxed);
        self.findings.withdraw(&threads);
        self.cut_short(&threads, clock::now());
        let mut observed = tallies::read(trace, &mut self.symbols, &self.census, self.unfinished);
        let (locks, blocked) = std::mem::take(&mut self.census.blocked).finish();
        observed.extend(locks);
        let (deadlocks, mut suspected_deadlocks): (Vec<_>, Vec<_>) =
            self.findings.deadlocks.into_iter().partition(|it| it.is_proven);
        let tids = |it: &Deadlock| it.threads.iter().map(|it| it.tid).collect::<Vec<_>>();
        suspected_deadlocks.retain(|it| deadlocks.iter().all(|proven| tids(proven) != tids(it)));
        let survivors = if outlived { self.census.survivors().collect() } else { Vec::new() };
        let command = command.iter().map(|word| word.to_string_lossy().into()).collect();
        let records_order = trace.header.records_order.load(Relaxed) != 0;
        let order = records_order.then(|| order::inversions(trace, &mut self.symbols));
        let unchecked = order.as_ref().map_or(0, |(_, unchecked)| *unchecked);
        Report {
            processes: trace.process_count.load(Relaxed),
            blocked,
            hints: self.census.runtimes.hints(),
            unseen: self.census.unseen(&survivors),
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
            ..Report::new(command, ending, elapsed.as_nanos() as u64, ranking::rank(observed))
        }
    }
}
