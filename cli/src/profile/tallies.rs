//! Reads what a trace says of each object.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use parkline_trace::{self as trace, Id, Key, Kind, Nanos, Place, Trace};

use super::census::Census;
use super::ranking::Observed;
use super::report::{Holder, LockName, ThreadShare, Times, Waiter};
use super::stack::Stack;
use super::symbols::{Location, Symbols};

/// What was going on at a lock when its threads died, or when recording ended.
#[derive(Default)]
pub struct Unfinished {
    pub waits: u64,
    /// The waiting caused by holders that never let go, by where they took the lock.
    pub holders: HashMap<Location, Nanos>,
}

fn times(times: &trace::Times) -> Times {
    let [wait_ns, waits, worst_ns] =
        [&times.total, &times.count, &times.worst].map(|it| it.load(Relaxed));
    Times { wait_ns, waits, worst_ns }
}

/// The holders' estimate is rougher than the waiters', and must not exceed it.
fn limit_blame(holders: &mut [Holder], waited: Nanos) {
    let blamed: u128 = holders.iter().map(|it| u128::from(it.wait_ns)).sum();
    if blamed > waited.into() {
        for holder in holders {
            holder.wait_ns = (u128::from(holder.wait_ns) * u128::from(waited) / blamed) as Nanos;
        }
    }
}

pub fn read(
    trace: &Trace,
    symbols: &mut Symbols,
    census: &Census,
    mut unfinished: HashMap<Id, Unfinished>,
) -> Vec<(LockName, Observed)> {
    let mut all = HashMap::<Id, Observed>::new();
    for (_, tally) in trace.tallies.iter() {
        let object = all.entry(tally.lock.load(Relaxed)).or_default();
        let (times, stack) = (times(&tally.times), symbols.stack(tally.stack.load(Relaxed)));
        if tally.is_holder.load(Relaxed) == 0 {
            object.waiters.push(Waiter { times, stack });
        } else {
            let taken_at = symbols.calls([Place(tally.taken_at.load(Relaxed))]);
            object.holders.push(Holder {
                wait_ns: times.wait_ns,
                taken_at,
                released: true,
                stack: stack.with_tail_calls(),
                thread: None,
            });
        }
    }
    for (_, share) in trace.shares.iter() {
        let (pid, tid) = (share.pid.load(Relaxed), share.tid.load(Relaxed));
        let (process, name) = (census.process_name(pid), census.thread_name(pid, tid));
        let thread = ThreadShare { pid, tid, process, name, wait_ns: share.total.load(Relaxed) };
        all.entry(share.lock.load(Relaxed)).or_default().threads.push(thread);
    }
    let objects = trace.locks.iter().filter_map(|(id, lock)| {
        let mut object = all.remove(&id).unwrap_or_default();
        object.waiters.push(Waiter { times: times(&lock.rest), stack: Stack::default() });
        object.waiters.retain(|waiter| waiter.times.waits > 0);
        let total = object.waiters.iter().map(|it| it.times).reduce(Times::plus)?.wait_ns;
        let unfinished = unfinished.remove(&id).unwrap_or_default();
        object.holders.extend(unfinished.holders.iter().map(|(site, span)| {
            let taken_at = symbols.call(site);
            Holder {
                wait_ns: *span,
                taken_at,
                released: false,
                stack: Stack::default(),
                thread: None,
            }
        }));
        object.unfinished_waits = unfinished.waits;
        object.is_estimated = lock.quota.is_exceeded();
        if object.is_estimated {
            limit_blame(&mut object.holders, total);
        }
        object.lengths = lock.histogram.buckets().collect();
        // A lock that one thread waits at and others release is a signal.
        let is_signal = lock.handed_over.load(Relaxed) != 0 && object.threads.len() == 1;
        let turns = lock.turn_taking.load(Relaxed);
        object.turn_taking_ns = total.min(match Key(lock.key.load(Relaxed)).kind() {
            Kind::Mutex | Kind::RwLock if !is_signal => total,
            Kind::Futex if !object.waiters.iter().any(|it| it.stack.awaits_a_signal()) => turns,
            // One turn may be a handshake: Python joins a thread by taking and posting a semaphore.
            _ => turns.saturating_sub(lock.longest_turn.load(Relaxed)),
        });
        Some((symbols.recorded_lock(id)?, object))
    });
    objects.collect()
}
