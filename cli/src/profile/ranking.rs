//! From what was observed of each object to a ranking: adds up objects of one call site, and tells
//! contention from idleness. It is the same for a recorded run and for a sampled one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use parkline_trace::Nanos;

use super::report::{
    CallSite, Family, Holder, LockName, Ranked, Ranking, ThreadShare, Times, Totals, Waiter, Waits,
};

/// An object is contended if this share of its waiting was for a turn. The last thread in a line
/// has nobody to wake, so the share of a plain lock can be as low as a half.
const TURN_TAKING: f64 = 1.0 / 3.0;

/// The waits for one object. The lists may be in any order, and may repeat a stack or a thread.
#[derive(Default)]
pub struct Observed {
    pub waiters: Vec<Waiter>,
    pub holders: Vec<Holder>,
    pub threads: Vec<ThreadShare>,
    pub unfinished_waits: u64,
    pub is_estimated: bool,
    /// Lengths of waits, and how many had each. Empty if they are not known.
    pub lengths: Vec<(Nanos, u64)>,
    /// How much of the waiting was for a turn, by threads that went on to let the next one in.
    pub turn_taking_ns: Nanos,
}

/// Joins the items that have one key, and puts the heaviest first.
fn merge<'a, T: Clone + 'a, K: Hash + Eq>(
    items: impl Iterator<Item = &'a T>,
    key: impl Fn(&T) -> K,
    add: impl Fn(&mut T, &T),
    weight: impl Fn(&T) -> Nanos,
) -> Vec<T> {
    let (mut merged, mut places) = (Vec::<T>::new(), HashMap::new());
    for item in items {
        match *places.entry(key(item)).or_insert(merged.len()) {
            place if place < merged.len() => add(&mut merged[place], item),
            _ => merged.push(item.clone()),
        }
    }
    merged.sort_by_key(|item| Reverse(weight(item)));
    merged
}

fn percentile(lengths: &BTreeMap<Nanos, u64>, percent: u64, times: Times) -> Option<Nanos> {
    let mut left = (lengths.values().sum::<u64>() * percent).div_ceil(100);
    let (length, _) = lengths.iter().find(|(_, count)| {
        left = left.saturating_sub(**count);
        left == 0
    })?;
    // The lengths are rounded, and the worst is exact.
    let is_last = lengths.values().sum::<u64>() * (100 - percent) < 100 || times.waits == 1;
    Some(if is_last { times.worst_ns } else { times.worst_ns.min(*length) })
}

fn add_up(objects: &[&Observed]) -> Waits {
    let all = || objects.iter().copied();
    let waiters = merge(
        all().flat_map(|it| &it.waiters),
        |it| it.stack.clone(),
        |sum, it| sum.times = sum.times.plus(it.times),
        |it| it.times.wait_ns,
    );
    let holders = merge(
        all().flat_map(|it| &it.holders),
        |it| (it.taken_at.clone(), it.stack.clone(), it.released, it.thread.clone()),
        |sum, it| sum.wait_ns = sum.wait_ns.saturating_add(it.wait_ns),
        |it| it.wait_ns,
    );
    let threads = merge(
        all().flat_map(|it| &it.threads),
        |it| it.tid,
        |sum, it| sum.wait_ns = sum.wait_ns.saturating_add(it.wait_ns),
        |it| it.wait_ns,
    );
    let mut lengths = BTreeMap::new();
    for (length, count) in all().flat_map(|it| &it.lengths) {
        *lengths.entry(*length).or_default() += count;
    }
    let times = waiters.iter().fold(Times::default(), |sum, it| sum.plus(it.times));
    Waits {
        contended: false,
        estimated: all().any(|it| it.is_estimated),
        times,
        median_ns: percentile(&lengths, 50, times),
        p99_ns: percentile(&lengths, 99, times),
        unfinished_waits: all().fold(0, |sum, it| sum.saturating_add(it.unfinished_waits)),
        threads,
        waiters,
        holders,
    }
}

/// Some locks give each waiter an object of its own to sleep on, where no turns can be seen. Those
/// are known by the names of their functions.
fn is_contended(waits: &Waits, objects: &[&Observed]) -> bool {
    let enough = |nanos: f64| nanos >= waits.times.wait_ns as f64 * TURN_TAKING;
    let in_locks = waits.waiters.iter().filter(|it| it.stack.takes_a_lock());
    enough(objects.iter().map(|it| it.turn_taking_ns as f64).sum())
        || enough(in_locks.map(|it| it.times.wait_ns as f64).sum())
}

/// Workers that share a channel behind a lock queue there while one of them waits for work. That shows
/// as an idle receive in the same function, long enough to account for the queue.
fn excuse_idle_queues(sites: &mut [CallSite]) {
    let function = |site: &CallSite| site.site.as_ref().map(|it| it.label());
    let mut receiving = HashMap::<_, f64>::new();
    for site in
        sites.iter().filter(|it| !it.waits.contended && it.waits.waiters[0].stack.receives())
    {
        *receiving.entry(function(site)).or_default() += site.waits.times.wait_ns as f64;
    }
    for site in sites.iter_mut().filter(|it| it.waits.contended && it.site.is_some()) {
        let explained =
            receiving.get(&function(site)).unwrap_or(&0.0) * site.waits.threads.len() as f64;
        site.waits.contended = explained <= (1.0 - TURN_TAKING) * site.waits.times.wait_ns as f64;
    }
}

/// What makes objects one entry.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    /// A variable of its own, or a named semaphore, in however many processes. Its place in its
    /// page tells it from a namesake, wherever it is loaded.
    Name(String, u64),
    /// The function and the line at which it is waited for the most, and whether that is a receive.
    Site(Option<String>, String, bool),
    Alone(usize),
}

fn identity(index: usize, Ranked { lock, waits }: &Ranked) -> Identity {
    let frame = || waits.waiters.first()?.stack.own().next();
    match lock.variable() {
        Some(name) => Identity::Name(name.into(), lock.address.0 % 4096),
        None => match frame() {
            Some(frame) => Identity::Site(
                frame.function.clone(),
                frame.position(),
                waits.waiters[0].stack.receives(),
            ),
            None => Identity::Alone(index),
        },
    }
}

pub fn rank(mut observed: Vec<(LockName, Observed)>) -> Ranking {
    observed.retain(|(_, it)| !it.waiters.is_empty());
    let ranked = |(lock, it): &(LockName, _)| Ranked { lock: lock.clone(), waits: add_up(&[it]) };
    let mut objects: Vec<_> = observed.iter().map(ranked).collect();
    let mut groups = HashMap::<_, Vec<usize>>::new();
    for (index, object) in objects.iter().enumerate() {
        groups.entry((object.lock.kind, identity(index, object))).or_default().push(index);
    }
    let (mut sites, mut memberships) = (Vec::new(), Vec::new());
    for mut members in groups.into_values() {
        members.sort_by_key(|at| Reverse(objects[*at].waits.times.wait_ns));
        let parts: Vec<_> = members.iter().map(|at| &observed[*at].1).collect();
        let mut waits = add_up(&parts);
        waits.contended = is_contended(&waits, &parts);
        let site = waits.waiters[0].stack.own().next().cloned();
        let lock = objects[members[0]].lock.clone();
        sites.push(CallSite { lock, objects: members.len(), site, waits });
        memberships.push(members);
    }
    excuse_idle_queues(&mut sites);
    let mut totals = Totals::default();
    for (CallSite { lock, waits, .. }, members) in sites.iter().zip(memberships) {
        members.iter().for_each(|at| objects[*at].waits.contended = waits.contended);
        let total = match (waits.contended, lock.kind.family()) {
            (true, Family::Posix) => &mut totals.posix_contention_ns,
            (true, Family::Futex) => &mut totals.futex_contention_ns,
            (_, Family::Other) => &mut totals.other_contention_ns,
            (false, Family::Posix) => &mut totals.posix_idle_ns,
            (false, Family::Futex) => &mut totals.futex_idle_ns,
        };
        *total = total.saturating_add(waits.times.wait_ns);
    }
    let order = |waits: &Waits, lock: &LockName| (Reverse(waits.times.wait_ns), lock.address.0);
    sites.sort_by_key(|it| (!it.waits.contended, order(&it.waits, &it.lock)));
    objects.sort_by_key(|it| order(&it.waits, &it.lock));
    Ranking { sites, objects, totals }
}
