//! The short way to record the commonest case: a private lock that is free is taken, and is released
//! next, soon, with no new waiter. Anything else goes on to `steps` or `wakeups`.

use core::sync::atomic::Ordering::Relaxed;

use libc::c_int;
use parkline_trace::{Claim, Key, Kind};

use crate::recorder::Recorder;
use crate::shortcut;
use crate::steps::{self, Patience};
use crate::unwind::Caller;

/// Notes that a private lock has been taken without a wait. Returns 0.
#[inline(always)]
pub fn took(kind: Kind, address: usize, reads: bool, patience: Patience, caller: Caller) -> c_int {
    let is_noted = shortcut::pass().is_some_and(|(trace, thread, space)| {
        let claim = Claim::new(Key::new(kind, space, address as u64), reads);
        thread.push(claim, address as u64, caller.site() as u64, trace.header.tick.load(Relaxed))
    });
    if is_noted { 0 } else { steps::took_at_once(kind, address, reads, patience, caller) }
}

/// Strikes out the thread's hold on the lock at `address`, which is about to be released. False if
/// there is more to record.
#[inline(always)]
pub fn released(address: usize) -> bool {
    let Some((trace, thread, _)) = shortcut::pass() else { return false };
    thread.pop_if(|claim, hold| {
        hold.address.load(Relaxed) == address as u64
            && hold.since.load(Relaxed) == trace.header.tick.load(Relaxed)
            && Recorder { trace, thread }.news(claim.key()).is_none()
    })
}

/// True if nobody waits on the condvar at `address`, so that a signal needs no record.
#[inline(always)]
pub fn is_unheard(address: usize) -> bool {
    shortcut::pass().is_some_and(|(trace, _, space)| {
        trace.header.has_shared_condvars.load(Relaxed) == 0
            && trace.demand(Key::new(Kind::Condvar, space, address as u64)).is_none()
    })
}
