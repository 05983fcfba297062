//! Adds up the samples for each object. Each stands for the time since the one before.

use std::collections::HashMap;

use parkline_trace::{Kind, Nanos};

use super::sampler::Sampler;
use crate::profile::ranking::Observed;
use crate::profile::report::{self, Holder, HoldingThread, LockName, ThreadShare, Times, Waiter};
use crate::profile::stack::Stack;

/// A thread that was seen in this many waits for an object keeps coming back to it.
const REGULAR: u64 = 3;

struct Share {
    name: String,
    times: Times,
}

struct Object {
    name: LockName,
    is_lock: bool,
    waiters: HashMap<Stack, Times>,
    holders: HashMap<(HoldingThread, Stack), Nanos>,
    threads: HashMap<u32, Share>,
    /// For how long each number of threads waited at once.
    crowds: HashMap<usize, Nanos>,
}

type Key = (report::Kind, u64);

#[derive(Default)]
pub struct Ledger {
    objects: HashMap<Key, Object>,
    /// Those of the programs that the process was before an `exec`.
    closed: Vec<Object>,
    /// The waits in the last sample, by thread, with how long each has been seen.
    open: HashMap<u32, (Key, Nanos)>,
}

impl Ledger {
    pub fn add(&mut self, sampler: &mut Sampler, span: Nanos) {
        let stacks = sampler.holders_stacks();
        let earlier = std::mem::take(&mut self.open);
        let mut crowds = HashMap::<Key, usize>::new();
        for (tid, thread) in &sampler.threads {
            let Some(wait) = thread.wait.as_ref().filter(|it| it.awaited.kind != Kind::Thread)
            else {
                continue;
            };
            let key = (wait.awaited.kind.into(), wait.awaited.address);
            let object = self.objects.entry(key).or_insert_with(|| {
                let (waiters, holders, threads, crowds) = Default::default();
                let (name, is_lock) = (sampler.name(wait), wait.awaited.is_lock);
                Object { name, is_lock, waiters, holders, threads, crowds }
            });
            let before = earlier.get(tid).filter(|_| thread.is_unchanged).map(|(_, span)| *span);
            let worst_ns = before.unwrap_or(0) + span;
            let times = Times { wait_ns: span, waits: before.is_none().into(), worst_ns };
            let sum = object.waiters.entry(wait.stack.clone()).or_default();
            *sum = sum.plus(times);
            let share = object.threads.entry(*tid);
            let share =
                share.or_insert_with(|| Share { name: String::new(), times: Times::default() });
            share.name.clone_from(&thread.status.name);
            share.times = share.times.plus(times);
            if let Some(holder) = &wait.holder {
                let stack = stacks.get(&holder.tid).cloned().unwrap_or_default();
                *object.holders.entry((holder.clone(), stack)).or_default() += span;
            }
            *crowds.entry(key).or_default() += 1;
            self.open.insert(*tid, (key, worst_ns));
        }
        for (key, crowd) in crowds {
            self.objects.entry(key).and_modify(|it| *it.crowds.entry(crowd).or_default() += span);
        }
    }

    /// After an `exec`, an address is another object's.
    pub fn close(&mut self) {
        self.closed.extend(self.objects.drain().map(|(_, object)| object));
        self.open.clear();
    }

    /// `is_live` knows the threads of the last sample.
    pub fn finish(self, process: &str, is_live: impl Fn(u32) -> bool) -> Vec<(LockName, Observed)> {
        let mut unfinished = HashMap::<Key, u64>::new();
        self.open.values().for_each(|(key, _)| *unfinished.entry(*key).or_default() += 1);
        let current = self.objects.into_iter().map(|(key, it)| (it, unfinished.remove(&key)));
        let observed = current.chain(self.closed.into_iter().map(|it| (it, None)));
        let observed = observed.map(|(object, unfinished)| {
            let live = object.threads.iter().filter(|(tid, _)| is_live(**tid));
            let waits: Vec<_> = live.map(|(_, share)| share.times.waits).collect();
            let is_contended = object.is_lock || takes_turns(&waits, &object.crowds);
            let total = object.waiters.values().map(|times| times.wait_ns).sum();
            let pid = object.name.pid;
            let waiters = object.waiters.into_iter().map(|(stack, times)| Waiter { times, stack });
            let holders = object.holders.into_iter().map(|((thread, stack), wait_ns)| {
                let taken_at = Stack::default();
                Holder { wait_ns, taken_at, released: false, stack, thread: Some(thread) }
            });
            let threads = object.threads.into_iter().map(|(tid, Share { name, times })| {
                ThreadShare { pid, tid, process: process.into(), name, wait_ns: times.wait_ns }
            });
            let observed = Observed {
                waiters: waiters.collect(),
                holders: holders.collect(),
                threads: threads.collect(),
                unfinished_waits: unfinished.unwrap_or(0),
                is_estimated: true,
                turn_taking_ns: if is_contended { total } else { 0 },
                // Samples see long waits more often than short ones, so they give no percentiles.
                ..Observed::default()
            };
            (object.name, observed)
        });
        observed.collect()
    }
}

/// Whether an object that may be a signal is used as a lock, given each thread's number of waits.
///
/// Threads that take turns keep coming back, and the same number of them is away at most times.
/// Idle workers are sometimes all there at once, or their number rises and falls with the work.
fn takes_turns(waits: &[u64], crowds: &HashMap<usize, Nanos>) -> bool {
    let total = crowds.values().sum::<Nanos>() as f64;
    let full: Nanos =
        crowds.iter().filter(|(crowd, _)| **crowd >= waits.len()).map(|it| it.1).sum();
    let usual = crowds.values().copied().max().unwrap_or(0);
    waits.iter().filter(|waits| **waits >= REGULAR).count() >= 2
        && full as f64 <= 0.1 * total
        && usual as f64 >= 0.5 * total
}

#[cfg(test)]
mod tests {
    use super::takes_turns;

    #[test]
    fn a_steady_line_is_contention_and_a_pool_of_workers_is_not() {
        assert!(takes_turns(&[50; 4], &[(2, 15), (3, 83), (4, 2)].into()));
        assert!(!takes_turns(&[50; 4], &[(3, 60), (4, 40)].into()));
        assert!(!takes_turns(&[50; 6], &[(2, 20), (3, 30), (4, 30), (5, 20)].into()));
        assert!(!takes_turns(&[1; 4], &[(3, 100)].into()));
    }
}
