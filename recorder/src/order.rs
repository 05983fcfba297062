//! Records which locks are taken inside which, for `--lock-order`.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Claim, Key, Kind, mix};

use crate::object::Object;
use crate::recorder::Recorder;
use crate::unwind::Caller;
use crate::{modules, wear};

const WORD: usize = 8;
const GRANULE: usize = 64 * WORD;

/// A bit for each word at which a lock in some order starts. Granules share entries, so a set bit
/// may be wrong.
static STARTS: [AtomicU64; 1 << 16] = [const { AtomicU64::new(0) }; 1 << 16];

fn starts(address: usize) -> &'static AtomicU64 {
    &STARTS[(mix(0, (address / GRANULE) as u64) >> 48) as usize]
}

/// Notes that the lock with this key is gone, and that the next one there is another.
pub fn renew(recorder: Recorder, key: Key) {
    let locks = &recorder.trace.locks;
    if let Some(lock) = locks.get(locks.find(key.0)) {
        lock.life.fetch_add(1, Relaxed);
    }
    // It may have been freed while it was held.
    while recorder.thread.let_go(key).is_some() {}
}

/// Ends the lives of the locks in a block that is being freed, as C++ destroys its locks by no call.
pub fn freed(recorder: Recorder, block: core::ops::Range<usize>) {
    for granule in (block.start / GRANULE * GRANULE..block.end).step_by(GRANULE) {
        let mut bits = starts(granule).load(Relaxed);
        while bits != 0 {
            let address = granule + bits.trailing_zeros() as usize * WORD;
            bits &= bits - 1;
            for kind in [Kind::Mutex, Kind::RwLock].into_iter().filter(|_| block.contains(&address))
            {
                renew(recorder, recorder.key(Object::new(kind, address as *const u8, false)));
            }
        }
    }
}

fn node(recorder: Recorder, key: Key, address: u64) -> Option<u64> {
    let (starts, bit) = (starts(address as usize), 1 << (address as usize % GRANULE / WORD));
    if starts.load(Relaxed) & bit == 0 {
        starts.fetch_or(bit, Relaxed);
    }
    let id = recorder.lock(key, address, 0);
    Some(u64::from(recorder.trace.locks.get(id)?.life.load(Relaxed)) << 32 | u64::from(id))
}

/// Whether the lock is a local variable of this thread, and of another call than when it was last
/// seen. The callers of a function stay the same for as long as its variables live.
fn has_new_frame(recorder: Recorder, object: Object, key: Key, caller: Caller) -> bool {
    let (trace, scratch) = (recorder.trace, &recorder.thread.scratch);
    let Some(frame) = caller.frame().beyond(object.address, trace, scratch) else { return false };
    let callers = frame.record(trace, scratch);
    let lock = trace.locks.get(recorder.lock(key, object.address as u64, 0));
    lock.is_some_and(|lock| ![0, callers].contains(&lock.callers.swap(callers, Relaxed)))
}

/// To be called with the lock taken, and not yet on the thread's list. Only a call that has
/// `insisted`, and so would wait for ever, makes an order.
#[inline(never)]
pub fn took(recorder: Recorder, object: Object, wanted: Claim, insisted: bool, caller: Caller) {
    let Recorder { trace, thread } = recorder;
    let is_held = |key: Key| thread.holds().any(|(held, _)| held.key() == key);
    if is_held(wanted.key()) {
        return;
    }
    // SAFETY: the thread holds the lock, so it is there.
    let is_new = unsafe { wear::is_first_hold(object) };
    if is_new.unwrap_or_else(|| has_new_frame(recorder, object, wanted.key(), caller)) {
        renew(recorder, wanted.key());
    }
    if !insisted || thread.holds().next().is_none() {
        return;
    }
    // A thread whose list has overflowed would soon fill the tables, at great cost.
    let has_overflowed = thread.is_full() && thread.unlisted.load(Relaxed) != 0;
    let to = (!has_overflowed).then(|| node(recorder, wanted.key(), object.address as u64));
    let Some(to) = to.flatten() else {
        trace.dropped.orders.fetch_add(thread.holds().count() as u64, Relaxed);
        return;
    };
    for (held, hold) in thread.holds() {
        let from = node(recorder, held.key(), hold.address.load(Relaxed));
        let id = from.map_or(0, |from| {
            trace.orders.intern([from, to, held.0, wanted.0].into_iter().fold(0, mix), |order| {
                order.held.store(from, Relaxed);
                order.wanted.store(to, Relaxed);
                order.held_for_reading.store(held.reads().into(), Relaxed);
                order.wanted_for_reading.store(wanted.reads().into(), Relaxed);
                order.held_at.store(modules::place(trace, hold.site.load(Relaxed)).0, Relaxed);
                order.stack.store(caller.frame().record(trace, &thread.scratch), Relaxed);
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
