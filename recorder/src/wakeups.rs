//! Objects that nobody holds: semaphores, condvars and futexes. What their waiters do next tells
//! whether they take turns there or are idle; see [`Turn`].

use core::sync::atomic::Ordering::Relaxed;

use parkline::arch::prefetch_for_write;
use parkline::sys::clock::{self, Nanos};
#[cfg(doc)]
use parkline_trace::Turn;
use parkline_trace::{Key, Kind, Lock};

use crate::object::Object;
use crate::recorder::Recorder;
use crate::unwind::Caller;

/// The mark of a turn that no later wait continues.
pub const COMPLETE: u64 = u64::MAX;

/// Notes a wait that has just been booked. It continues one that left the mark `continues`.
pub fn waited(recorder: Recorder, key: Key, now: Nanos, span: Nanos, continues: u64, leaves: u64) {
    let turn = recorder.thread.turn(key);
    let is_same = turn.key.load(Relaxed) == key.0 && turn.mark.load(Relaxed) == continues;
    let earlier = if is_same { turn.waited.load(Relaxed) } else { 0 };
    turn.begin(key, now);
    turn.lock.store(recorder.thread.wait.lock.load(Relaxed), Relaxed);
    turn.waited.store(earlier.saturating_add(span), Relaxed);
    turn.mark.store(leaves, Relaxed);
}

/// Notes that the thread has taken another unit of a semaphore without waiting, as consumers do.
#[inline(always)]
pub fn passed(recorder: Recorder, key: Key) {
    let turn = recorder.thread.turn(key);
    if turn.key.load(Relaxed) == key.0 && turn.mark.load(Relaxed) == COMPLETE {
        turn.waited.store(0, Relaxed);
    }
}

/// To be called before a semaphore is posted or a futex is woken. Async-signal-safe.
#[inline(always)]
pub fn waking(object: Object, caller: Caller) {
    let Some(recorder) = Recorder::current() else { return };
    let key = recorder.key(object);
    let turn = recorder.thread.turn(key);
    if turn.key.load(Relaxed) == key.0
        && let waited @ 1.. = turn.waited.load(Relaxed)
        && let Some(lock) = recorder.trace.locks.get(turn.lock.load(Relaxed))
    {
        turn.waited.store(0, Relaxed);
        lock.add_turn(waited);
    }
    if recorder.is_news(key) {
        recorder.take_blame(key, 0, caller, clock::now());
    }
}

/// To be called before a condvar is signalled, to wake at most `count` threads.
#[inline(always)]
pub fn signalling<T>(cond: *const T, count: u32, caller: Caller) {
    let Some(recorder) = Recorder::current() else { return };
    // Only its waiters know whether it is shared, from their mutex.
    for is_shared in [false, true] {
        let key = recorder.key(Object::new(Kind::Condvar, cond, is_shared));
        if recorder.trace.demand(key).is_some() {
            signal(recorder, key, count, caller);
        }
    }
}

#[inline(never)]
fn signal(recorder: Recorder, key: Key, count: u32, caller: Caller) {
    let (trace, id) = (recorder.trace, recorder.trace.locks.find(key.0));
    let Some(cond) = trace.locks.get(id) else { return };
    prefetch_for_write(cond);
    let (wakeups, now) = (&cond.wakeups, clock::now());
    let (woken, waiters) = (wakeups.count.load(Relaxed), cond.waiters());
    if woken == 0 {
        // The tick may lag, and the mutex's holder would be blamed for that.
        wakeups.since.store(now, Relaxed);
        wakeups.delay.store(0, Relaxed);
        let latest = trace.signalled(Key(cond.mutex.load(Relaxed)));
        if latest.load(Relaxed) != id {
            latest.store(id, Relaxed);
        }
    }
    wakeups.count.store(woken.saturating_add(count).min(waiters as u32), Relaxed);
    // Idle workers may pass a wake-up along too, but at once. So only the time that the others waited
    // while this thread had its turn counts.
    let turn = Some(recorder.thread.turn(key)).filter(|turn| turn.key.load(Relaxed) == key.0);
    if let Some(turn) = turn {
        turn.pass_on(now, waiters);
    }
    if recorder.is_news(key)
        && let blamed @ 1.. = recorder.take_blame(key, 0, caller, now)
        && let Some(turn) = turn
    {
        cond.add_turn(turn.explain(blamed));
    }
}

/// For a thread that has begun to wait on a condvar: notes its mutex.
pub fn enter(recorder: Recorder, mutex: Key, address: usize) {
    if let Some(cond) = recorder.trace.locks.get(recorder.thread.wait.lock.load(Relaxed))
        && cond.mutex.load(Relaxed) != mutex.0
    {
        cond.mutex.store(mutex.0, Relaxed);
        cond.mutex_address.store(address as u64, Relaxed);
    }
}

/// For a thread that is back from a condvar, with its mutex: its share of the time that signalled
/// waiters were kept from that.
pub fn delay(recorder: Recorder, now: Nanos) -> Nanos {
    let wait = &recorder.thread.wait;
    let cond = recorder.trace.locks.get(wait.lock.load(Relaxed));
    let (Some(Lock { wakeups, .. }), Some(start)) = (cond, wait.start()) else { return 0 };
    let weight @ 1.. = start.weight().waiters() as u32 else { return 0 };
    let leave = |count: u32| (count > 0).then(|| count.saturating_sub(weight));
    let count = wakeups.count.fetch_update(Relaxed, Relaxed, leave);
    let (Ok(count), all @ 1..) = (count, wakeups.delay.load(Relaxed)) else { return 0 };
    let share = (all / u64::from(count)).min(now.saturating_sub(start.time()));
    wakeups.delay.store(all - share, Relaxed);
    share
}
