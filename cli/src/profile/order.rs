//! Finds locks that were taken in orders which could deadlock.
//!
//! Each recorded order is one thread holding a lock and insisting on another. Orders deadlock if
//! each wants what the next holds, and all of them can be under way at once.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Claim, Id, Order, Place, Trace};

use super::cycles;
use super::report::{Inversion, Step, Use};
use super::symbols::Symbols;

const MAX_WARNINGS: usize = 100;
/// How many pairs of orders may be compared.
const MAX_STEPS: usize = 50_000_000;

struct Edge<'a> {
    held: u64,
    wanted: u64,
    holds_to_read: bool,
    wants_to_read: bool,
    guards: Vec<Claim>,
    record: &'a Order,
}

impl<'a> Edge<'a> {
    fn new(record: &'a Order) -> Self {
        let guards = record.guards.iter().map(|guard| Claim(guard.load(Relaxed)));
        Self {
            held: record.held.load(Relaxed),
            wanted: record.wanted.load(Relaxed),
            holds_to_read: record.held_for_reading.load(Relaxed) != 0,
            wants_to_read: record.wanted_for_reading.load(Relaxed) != 0,
            guards: guards.filter(|guard| guard.0 != 0).collect(),
            record,
        }
    }

    /// Whether the two cannot be under way at once.
    fn excludes(&self, other: &Self) -> bool {
        let clash = |a: &Claim, b: &Claim| a.key() == b.key() && !(a.reads() && b.reads());
        self.held == other.held
            || self.guards.iter().any(|a| other.guards.iter().any(|b| clash(a, b)))
    }

    fn describe(&self, symbols: &mut Symbols) -> Option<Step> {
        let held = Use {
            lock: symbols.recorded_lock(self.held as Id)?,
            reading: self.holds_to_read,
            stack: symbols.calls([Place(self.record.held_at.load(Relaxed))]),
        };
        let took = Use {
            lock: symbols.recorded_lock(self.wanted as Id)?,
            reading: self.wants_to_read,
            stack: symbols.stack(self.record.stack.load(Relaxed)),
        };
        Some(Step { tid: self.record.tid.load(Relaxed), held, took })
    }
}

fn group(edges: &[Edge], by: impl Fn(&Edge) -> u64) -> HashMap<u64, Vec<usize>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    edges.iter().enumerate().for_each(|(at, edge)| groups.entry(by(edge)).or_default().push(at));
    groups
}

/// Drops the edges that no cycle leads to. In a program with one order, that is all of them.
fn trim(edges: &mut Vec<Edge>) {
    let leaving = group(edges, |edge| edge.held);
    let mut entering: HashMap<_, _> =
        group(edges, |edge| edge.wanted).into_iter().map(|(node, all)| (node, all.len())).collect();
    let mut sources: Vec<_> =
        leaving.keys().filter(|it| !entering.contains_key(it)).copied().collect();
    while let Some(source) = sources.pop() {
        for wanted in leaving.get(&source).into_iter().flatten().map(|at| edges[*at].wanted) {
            if *entering.entry(wanted).and_modify(|count| *count -= 1).or_default() == 0 {
                sources.push(wanted);
            }
        }
    }
    edges.retain(|edge| entering.get(&edge.held).is_some_and(|count| *count > 0));
}

/// One inversion for each set of stacks, and how many orders were left unchecked.
pub fn inversions(trace: &Trace, symbols: &mut Symbols) -> (Vec<Inversion>, u64) {
    let has_owner =
        |node: u64| trace.locks.get(node as Id).is_some_and(|it| it.handed_over.load(Relaxed) == 0);
    let mut edges: Vec<_> = trace.orders.iter().map(|(_, order)| Edge::new(order)).collect();
    edges.retain(|edge| has_owner(edge.held) && has_owner(edge.wanted));
    trim(&mut edges);
    let leaving = group(&edges, |edge| edge.held);

    let (mut found, mut seen, mut covered) = (Vec::new(), HashSet::new(), HashSet::new());
    let mut steps = 0;
    for (start, first) in edges.iter().enumerate() {
        if found.len() == MAX_WARNINGS || steps > MAX_STEPS {
            return (found, (edges.len() - start) as u64);
        }
        let blockers = |at: usize| {
            let edge = &edges[at];
            let mut next = leaving.get(&edge.wanted).cloned().unwrap_or_default();
            steps += next.len();
            next.retain(|at| {
                let other = &edges[*at];
                let can_meet = *at == start || !first.excludes(other) && !edge.excludes(other);
                can_meet && !(edge.wants_to_read && other.holds_to_read)
            });
            next
        };
        let cycle = (!covered.contains(&start)).then(|| cycles::shortest(start, blockers));
        let Some(indexes) = cycle.flatten() else { continue };
        let cycle: Vec<_> = indexes.iter().map(|at| &edges[*at]).collect();
        if (1..cycle.len()).any(|at| cycle[..at].iter().any(|edge| edge.excludes(cycle[at]))) {
            continue;
        }
        covered.extend(indexes);
        let mut stacks: Vec<_> = cycle.iter().map(|edge| edge.record.stack.load(Relaxed)).collect();
        stacks.sort_unstable();
        stacks.dedup();
        if seen.insert(stacks) {
            let steps = cycle.iter().map(|edge| edge.describe(symbols)).collect::<Option<_>>();
            found.extend(steps.map(|steps| Inversion { steps }));
        }
    }
    (found, 0)
}
