//! How a call is recorded, whatever its name: an acquisition, a release, or a plain wait.

use core::sync::atomic::Ordering::Relaxed;

use libc::{c_int, clockid_t, timespec};
use parkline::sys::cancel::Cancel;
use parkline::sys::clock::{self, Clock, Deadline, Nanos};
use parkline_trace::{Claim, Kind};

use crate::object::Object;
use crate::recorder::{Recorder, Wait};
use crate::unwind::Caller;
use crate::{order, wakeups};

/// How long a call is prepared to wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Endless,
    Limited,
    /// The deadline is bad. Whether that is an error is for the next definition to say.
    Unclear,
}

impl Patience {
    /// # Safety
    /// `time` must be null or readable.
    #[inline(always)]
    pub unsafe fn until(clock: clockid_t, time: *const timespec) -> Self {
        // SAFETY: the caller's promise.
        match (Clock::from_id(clock), unsafe { time.as_ref() }) {
            (Ok(_), None) => Self::Endless,
            (Ok(clock), Some(time)) if Deadline::new(clock, time).is_ok() => Self::Limited,
            _ => Self::Unclear,
        }
    }
}

/// What a thread asks of a lock or a semaphore.
#[derive(Clone, Copy)]
pub struct Request {
    pub object: Object,
    pub reads: bool,
    pub patience: Patience,
    pub caller: Caller,
}

#[inline(always)]
fn is_taken(result: c_int) -> bool {
    result == 0 || result == libc::EOWNERDEAD
}

/// Notes a hold. `insisted` says that the call would have waited for ever.
#[inline(always)]
fn took(recorder: Recorder, object: Object, claim: Claim, insisted: bool, caller: Caller) {
    if object.kind.is_held() && recorder.records_order() {
        core::hint::cold_path();
        order::took(recorder, object, claim, insisted, caller);
    }
    recorder.took(object, claim, caller);
}

/// Notes a hold on a private lock that was free. Returns 0.
#[cold]
#[inline(never)]
pub fn took_at_once(
    kind: Kind,
    address: usize,
    reads: bool,
    patience: Patience,
    caller: Caller,
) -> c_int {
    if let Some(recorder) = Recorder::current() {
        let object = Object::new(kind, address as *const u8, false);
        let claim = Claim::new(recorder.key(object), reads);
        took(recorder, object, claim, patience == Patience::Endless, caller);
    }
    0
}

/// Runs `body`, which waits. Then `finish` books it, given its result and the time, unless the thread
/// is cancelled or jumps out of a signal handler: then `abandon` runs.
#[inline(always)]
fn waiting<R: Copy>(
    recorder: Recorder,
    wait: Wait,
    caller: Caller,
    body: impl FnOnce() -> R,
    finish: impl FnOnce(R, Nanos),
    abandon: impl Fn(),
) -> R {
    let is_stack_reused = recorder.begin_wait(wait, caller);
    let cleanup = || {
        if recorder.is_current() {
            recorder.trace.end_wait(recorder.thread, clock::now(), true);
            abandon();
        }
    };
    // SAFETY: a guard does not itself make anything a cancellation point.
    let result = unsafe { Cancel::point() }.guard(&cleanup, body);
    if recorder.is_current() {
        let now = clock::now();
        recorder.trace.header.advance(now);
        if is_stack_reused {
            recorder.correct_stack(caller, now);
        }
        finish(result, now);
    }
    result
}

/// Takes the object through `attempt`, and if that gives `None`, through `block`. They return 0 or
/// `EOWNERDEAD` if they took it.
#[inline(always)]
pub fn acquire(
    request: Request,
    attempt: impl FnOnce() -> Option<c_int>,
    block: impl FnOnce() -> c_int,
) -> c_int {
    let Some(recorder) = Recorder::current() else { return block() };
    let Request { object, reads, patience, caller } = request;
    let claim = Claim::new(recorder.key(object), reads);
    let result = match (patience != Patience::Unclear).then(attempt).flatten() {
        Some(result) if object.kind.is_held() => result,
        Some(result) => {
            wakeups::passed(recorder, claim.key());
            result
        }
        None => {
            let result = contend(recorder, request, claim, block);
            if !recorder.is_current() {
                return result;
            }
            result
        }
    };
    if is_taken(result) {
        took(recorder, object, claim, patience == Patience::Endless, caller);
    }
    result
}

#[cold]
#[inline(never)]
fn contend(
    recorder: Recorder,
    Request { object, patience, caller, .. }: Request,
    claim: Claim,
    block: impl FnOnce() -> c_int,
) -> c_int {
    let has_deadline = patience != Patience::Endless;
    let wait =
        Wait { object, needs: (!has_deadline).then_some((claim, object.address)), has_deadline };
    let finish = |result, now| {
        let span = recorder.trace.end_wait(recorder.thread, now, !is_taken(result));
        if !object.kind.is_held() {
            let leaves = if is_taken(result) { wakeups::COMPLETE } else { 0 };
            wakeups::waited(recorder, claim.key(), now, span, 0, leaves);
        }
    };
    waiting(recorder, wait, caller, block, finish, || ())
}

/// Passes on the result of a try-lock.
#[inline(always)]
pub fn tried(object: Object, reads: bool, caller: Caller, result: c_int) -> c_int {
    if is_taken(result)
        && let Some(recorder) = Recorder::current()
    {
        let claim = Claim::new(recorder.key(object), reads);
        if !object.kind.is_held() {
            wakeups::passed(recorder, claim.key());
        }
        took(recorder, object, claim, false, caller);
    }
    result
}

/// To be called before an unlock.
#[inline(always)]
pub fn releasing(object: Object, caller: Caller) {
    if let Some(recorder) = Recorder::current() {
        recorder.releasing(object, caller);
    }
}

/// Runs `body`, which releases `mutex`, waits on `cond` and takes `mutex` again.
#[inline(always)]
pub fn await_signal<T>(
    cond: *const T,
    mutex: Object,
    has_deadline: bool,
    caller: Caller,
    body: impl FnOnce() -> c_int,
) -> c_int {
    let Some(recorder) = Recorder::current() else { return body() };
    let Recorder { trace, thread } = recorder;
    let object = Object::new(Kind::Condvar, cond, mutex.is_shared);
    let (key, claim) = (recorder.key(object), Claim::new(recorder.key(mutex), false));
    if object.is_shared && trace.header.has_shared_condvars.load(Relaxed) == 0 {
        trace.header.has_shared_condvars.store(1, Relaxed);
    }
    let was_held = recorder.releasing(mutex, caller);
    let body = || {
        wakeups::enter(recorder, claim.key(), mutex.address);
        body()
    };
    let hold_again = |has_mutex: bool| {
        if has_mutex {
            took(recorder, mutex, claim, true, caller);
        }
    };
    let finish = |result, now| {
        let delay = wakeups::delay(recorder, now);
        let span = trace.end_wait(thread, now - delay, result != 0);
        wakeups::waited(recorder, key, now, span, 0, wakeups::COMPLETE);
        if delay > 0 {
            trace.book(thread, recorder.lock(claim.key(), mutex.address as u64, 0), delay, 1);
        }
        hold_again(is_taken(result) || was_held && result != libc::ENOTRECOVERABLE);
    };
    let wait = Wait { object, needs: Some((claim, mutex.address)), has_deadline };
    waiting(recorder, wait, caller, body, finish, || hold_again(was_held))
}

/// Runs `body`, which waits for a barrier, a thread or a futex. Waits with one `mark` are tries at
/// the same thing.
#[inline(always)]
pub fn sleep<R: Copy>(
    object: Object,
    has_deadline: bool,
    mark: u32,
    caller: Caller,
    body: impl FnOnce() -> R,
) -> R {
    let Some(recorder) = Recorder::current() else { return body() };
    let key = recorder.key(object);
    let needs = (!has_deadline).then_some((Claim::new(key, false), object.address));
    let finish = |_, now| {
        let span = recorder.trace.end_wait(recorder.thread, now, false);
        wakeups::waited(recorder, key, now, span, mark.into(), mark.into());
    };
    waiting(recorder, Wait { object, needs, has_deadline }, caller, body, finish, || ())
}

/// To be called when a lock has been initialized, or is about to be destroyed. A program that
/// destroys one which it holds never unlocks it.
#[inline(always)]
pub fn renewing(object: Object) {
    let Some(recorder) = Recorder::current() else { return };
    let key = recorder.key(object);
    if recorder.records_order() {
        order::renew(recorder, key);
    }
    while recorder.thread.let_go(key).is_some() {}
}
