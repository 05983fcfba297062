//! Records which locks are taken inside which, for `--lock-order`.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parkline::trace::{Claim, Key, mix};

use super::recorder::Recorder;
use super::unwind::Frame;
use super::{Object, SEEN, modules};

/// Notes that a new lock has taken the place of any earlier one with this key.
pub fn renew(recorder: Recorder, key: Key) {
    let locks = &recorder.trace.locks;
    if let Some(lock) = locks.get(locks.find(key.0)) {
        lock.life.fetch_add(1, Relaxed);
    }
    // The earlier one may have been freed while it was held.
    recorder.thread.let_go(key);
}

fn node(recorder: Recorder, key: Key, address: u64) -> Option<u64> {
    let id = recorder.lock(key, address, 0);
    Some(u64::from(recorder.trace.locks.get(id)?.life.load(Relaxed)) << 32 | u64::from(id))
}

/// To be called with the lock taken, and not yet on the thread's list.
#[inline(never)]
pub fn took(recorder: Recorder, object: Object, wanted: Claim, insisted: bool, caller: Frame) {
    let Recorder { trace, thread } = recorder;
    // Acquire pairs with the release below, so that a second reader sees the new life.
    if let Some(word) = object.spare_word().filter(|word| word.load(Acquire) & SEEN == 0) {
        renew(recorder, wanted.key());
        word.fetch_or(SEEN, Release);
    }
    let is_held = |key: Key| thread.holds().any(|(held, _)| held.key() == key);
    if !insisted || is_held(wanted.key()) {
        return;
    }
    for (held, hold) in thread.holds() {
        let from = node(recorder, held.key(), hold.address.load(Relaxed));
        let nodes = from.zip(node(recorder, wanted.key(), object.address as u64));
        let id = nodes.map_or(0, |(from, to)| {
            trace.orders.intern([from, to, held.0, wanted.0].into_iter().fold(0, mix), |order| {
                order.held.store(from, Relaxed);
                order.wanted.store(to, Relaxed);
                order.held_for_reading.store(held.reads().into(), Relaxed);
                order.wanted_for_reading.store(wanted.reads().into(), Relaxed);
                order.held_at.store(modules::place(trace, hold.site.load(Relaxed)).0, Relaxed);
                order.stack.store(caller.record(trace, &thread.scratch), Relaxed);
                order.tid.store(thread.tid.load(Relaxed), Relaxed);
                let others = thread.holds().filter(|(other, _)| other.key() != held.key());
                for (guard, (other, _)) in order.guards.iter().zip(others) {
                    guard.store(other.0, Relaxed);
                }
            })
        });
        let Some(order) = trace.orders.get(id) else {
            trace.dropped.orders.fetch_add(1, Relaxed);
            continue;
        };
        for guard in &order.guards {
            let claim = Claim(guard.load(Relaxed));
            if claim.0 != 0 && !thread.holds().any(|(held, _)| held == claim) {
                guard.store(0, Relaxed);
            }
        }
    }
}
