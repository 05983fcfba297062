//! Finds the hangs that a process is already in.
//!
//! A thread that has not been switched to since an earlier look has taken and released nothing
//! meanwhile. So if that is true of every thread in a cycle, the cycle was real at one instant.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use parkline_trace::Kind;

use super::sampler::{Sampler, Wait};
use crate::profile::cycles;
use crate::profile::report::{Cause, Deadlock, ExitedHolder, HolderState, StuckThread, Use};
use crate::profile::stack::Stack;

const MAX_HANGS: usize = 100;

/// The hangs among the threads that have slept for `patience` without a deadline.
pub fn find(sampler: &Sampler, now: Instant, patience: Duration) -> Vec<Deadlock> {
    let stuck = sampler.threads.iter().filter_map(|(tid, thread)| {
        let is_old = thread.is_unchanged && now - thread.since >= patience;
        Some((*tid, thread.wait.as_ref().filter(|it| is_old && !it.awaited.has_deadline)?))
    });
    let stuck: BTreeMap<u32, &Wait> = stuck.collect();
    // Another process could wake a thread on a shared futex. That of a join only seems to be one.
    let is_private = |wait: &&Wait| wait.sleep.is_private || wait.awaited.kind == Kind::Thread;
    let is_all = stuck.len() == sampler.threads.len() && stuck.values().all(is_private);
    let holder = |tid: u32| stuck.get(&tid)?.holder.as_ref();
    let used = |wait: &Wait, stack: Stack| Use { lock: sampler.name(wait), reading: false, stack };
    let describe = |cause, is_proven, tids: &[u32], exited_holder| {
        let threads = tids.iter().map(|&tid| {
            let wanted =
                tids.iter().filter(|other| holder(**other).is_some_and(|it| it.tid == tid));
            let held =
                wanted.map(|other| stuck[other]).filter(|it| it.awaited.kind != Kind::Thread);
            let thread = &sampler.threads[&tid];
            StuckThread {
                pid: sampler.target.pid,
                tid,
                name: thread.status.name.clone(),
                holds: held.map(|wait| used(wait, Stack::default())).collect(),
                wants: used(stuck[&tid], stuck[&tid].stack.clone()),
                waited_ns: (now - thread.since).as_nanos() as u64,
            }
        });
        Deadlock { is_proven, cause, threads: threads.collect(), exited_holder }
    };

    let (mut found, mut explained) = (Vec::new(), HashSet::new());
    let mut abandoned = BTreeMap::<u64, Vec<u32>>::new();
    for (&tid, wait) in &stuck {
        let next = |tid: usize| holder(tid as u32).map(|it| it.tid as usize).into_iter().collect();
        if holder(tid).is_some_and(|it| it.state == HolderState::Exited) {
            abandoned.entry(wait.awaited.address).or_default().push(tid);
        } else if !explained.contains(&tid)
            && let Some(cycle) = cycles::shortest(tid as usize, next)
        {
            let cycle: Vec<_> = cycle.into_iter().map(|tid| tid as u32).collect();
            explained.extend(cycle.iter().copied());
            // A thread may relock a mutex in order to wait until another unlocks it.
            found.push(describe(Cause::Cycle, cycle.len() > 1 || is_all, &cycle, None));
        }
    }
    for tids in abandoned.values() {
        let exited = holder(tids[0]).map(|holder| ExitedHolder {
            pid: sampler.target.pid,
            tid: holder.tid,
            name: holder.name.clone(),
            held: used(stuck[&tids[0]], Stack::default()),
        });
        found.push(describe(Cause::HolderExited, false, tids, exited));
    }
    if is_all && found.is_empty() && !stuck.is_empty() {
        let tids: Vec<_> = stuck.keys().copied().take(MAX_HANGS).collect();
        // No signal handler may unlock, or end a thread.
        let is_hopeless =
            |it: &&Wait| matches!(it.awaited.kind, Kind::Mutex | Kind::RwLock | Kind::Thread);
        found.push(describe(Cause::AllWaiting, stuck.values().all(is_hopeless), &tids, None));
    }
    found.truncate(MAX_HANGS);
    found
}
