//! The short way to record the commonest case: a private lock that is free is taken, and is released
//! next, soon, with no new waiter. Each function declines anything else, which `steps` or `wakeups`
//! then records.

use core::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Claim, Key, Kind};

use crate::gate;
use crate::object::Object;
use crate::recorder::{LONG_HOLD, Recorder};
use crate::unwind::Caller;

/// Takes the private lock at `address` if `try_lock` can.
#[inline(always)]
pub fn took(
    kind: Kind,
    address: usize,
    reads: bool,
    caller: Caller,
    try_lock: impl FnOnce() -> bool,
) -> bool {
    let Some((trace, thread)) = gate::pass() else { return false };
    if thread.is_full() || !try_lock() {
        return false;
    }
    let claim = Claim::new(Key::new(kind, thread.process.load(Relaxed), address as u64), reads);
    thread.push(claim, address as u64, caller.site() as u64, trace.header.tick.load(Relaxed));
    true
}

/// Strikes out the thread's hold on the lock at `address`, which is about to be released.
#[inline(always)]
pub fn released(address: usize) -> bool {
    let Some((trace, thread)) = gate::pass() else { return false };
    thread.pop_if(|claim, hold| {
        hold.address.load(Relaxed) == address as u64
            && trace.header.tick.load(Relaxed).wrapping_sub(hold.since.load(Relaxed)) < LONG_HOLD
            && Recorder { trace, thread }.news(claim.key()).is_none()
    })
}

/// True if nobody waits on the condvar, so that a signal needs no record.
#[inline(always)]
pub fn is_unheard<T>(cond: *const T) -> bool {
    let Some((trace, thread)) = gate::pass() else { return false };
    let key =
        |is_shared| Recorder { trace, thread }.key(Object::new(Kind::Condvar, cond, is_shared));
    trace.demand(key(false)).is_none() && trace.demand(key(true)).is_none()
}
