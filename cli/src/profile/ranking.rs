//! Adds up the tallies for each lock.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::Nanos;
use parkline_trace::{self as trace, Id, Place, Trace};

use super::report::{Holder, Ranked, Times, Waiter};
use super::stack::Stack;
use super::symbols::{Location, Symbols};

/// What was going on at a lock when its threads died, or when recording ended.
#[derive(Default)]
pub struct Unfinished {
    pub waits: u64,
    /// The waiting caused by holders that never let go, by where they took the lock.
    pub holders: HashMap<Location, Nanos>,
}

fn read(times: &trace::Times) -> Times {
    let [wait_ns, waits, worst_ns] =
        [&times.total, &times.count, &times.worst].map(|it| it.load(Relaxed));
    Times { wait_ns, waits, worst_ns }
}

/// Every object that was waited for, the longest wait in total first.
pub fn rank(
    trace: &Trace,
    symbols: &mut Symbols,
    mut unfinished: HashMap<Id, Unfinished>,
) -> Vec<Ranked> {
    let mut stacks = BTreeMap::<Id, (Vec<Waiter>, Vec<Holder>)>::new();
    for (_, tally) in trace.tallies.iter() {
        let (waiters, holders) = stacks.entry(tally.lock.load(Relaxed)).or_default();
        let (times, stack) = (read(&tally.times), symbols.stack(tally.stack.load(Relaxed)));
        if tally.is_holder.load(Relaxed) == 0 {
            waiters.push(Waiter { times, stack });
        } else {
            let taken_at = symbols.calls([Place(tally.taken_at.load(Relaxed))]);
            holders.push(Holder { wait_ns: times.wait_ns, taken_at, released: true, stack });
        }
    }
    let ranked = trace.locks.iter().filter_map(|(id, lock)| {
        let (mut waiters, mut holders) = stacks.remove(&id).unwrap_or_default();
        waiters.push(Waiter { times: read(&lock.rest), stack: Stack::default() });
        waiters.retain(|waiter| waiter.times.waits > 0);
        let times = waiters.iter().map(|waiter| waiter.times).reduce(|sum, times| Times {
            wait_ns: sum.wait_ns.saturating_add(times.wait_ns),
            waits: sum.waits.saturating_add(times.waits),
            worst_ns: sum.worst_ns.max(times.worst_ns),
        })?;
        let unfinished = unfinished.remove(&id).unwrap_or_default();
        holders.extend(unfinished.holders.iter().map(|(site, span)| {
            let taken_at = symbols.call(site);
            Holder { wait_ns: *span, taken_at, released: false, stack: Stack::default() }
        }));
        waiters.sort_by_key(|waiter| Reverse(waiter.times.wait_ns));
        holders.sort_by_key(|holder| Reverse(holder.wait_ns));
        let lock = symbols.recorded_lock(id)?;
        Some(Ranked { lock, times, unfinished_waits: unfinished.waits, waiters, holders })
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_by_key(|lock| Reverse(lock.times.wait_ns));
    ranked
}
