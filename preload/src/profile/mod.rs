//! The recorder behind `parkline profile`. It writes to the command's [`parkline::trace::Trace`].
//!
//! An export tests [`is_on`], and hands over to a function here. Taking a free lock notes the hold
//! and its call site in the thread's own record; `quick` has the short way to do so. Only a thread
//! that has to wait, and a holder that releases a lock that somebody waits for, read the clock and
//! take a stack.
//!
//! Nothing here allocates, locks, changes `errno` or owns a destructor, and a release is recorded
//! before it happens.

mod attach;
mod cfi;
mod modules;
pub mod mutex;
mod names;
mod order;
pub mod quick;
mod recorder;
pub mod rwlock;
pub mod sem;
mod unwind;

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use attach::{at_load, is_on};
use libc::c_int;
pub use names::{closed, opened};
use parkline::sys::cancel::Cancel;
use parkline::sys::clock;
use parkline::trace::{Claim, Kind};
use recorder::Recorder;
use unwind::Frame;

/// One of the program's objects.
#[derive(Clone, Copy)]
pub struct Object {
    pub kind: Kind,
    pub address: usize,
    /// Whether other processes may use it.
    pub is_shared: bool,
    /// Whether an unlock by a thread that does not hold it fails.
    pub checks_owner: bool,
    /// The offset of a word in which [`SEEN`] and [`WANTED`] mean nothing to the lock, and start as 0.
    pub spare_word: Option<usize>,
}

/// Tells a lock from an earlier one at its address, as C++ neither initializes nor destroys its
/// locks through a call. Set only when lock order is recorded.
pub const SEEN: u32 = 1 << 30;
/// A thread has begun or given up a wait for this mutex, so its next release must not be a `quick` one.
pub const WANTED: u32 = 1 << 29;

impl Object {
    #[inline(always)]
    pub fn new<T>(kind: Kind, object: *const T, is_shared: bool) -> Self {
        Self { kind, address: object as usize, is_shared, checks_owner: false, spare_word: None }
    }

    fn mark_wanted(self) {
        if let Some(word) = self.spare_word().filter(|_| self.kind == Kind::Mutex) {
            word.fetch_or(WANTED, Relaxed);
        }
    }

    /// For a lock that the caller holds or waits for.
    fn spare_word<'a>(self) -> Option<&'a AtomicU32> {
        // SAFETY: the word is inside the lock, which is in use and so still there.
        self.spare_word.map(|offset| unsafe { &*((self.address + offset) as *const AtomicU32) })
    }
}

/// What a thread asks of an object.
#[derive(Clone, Copy)]
pub struct Request {
    pub reads: bool,
    /// Whether it would wait for ever.
    pub insists: bool,
}

fn is_taken(error: c_int) -> bool {
    error == 0 || error == libc::EOWNERDEAD
}

/// Runs `body`. If the thread is cancelled or jumps out of a signal handler, runs `cleanup`.
fn guarded(cleanup: &impl Fn(), body: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: a guard does not itself make anything a cancellation point.
    unsafe { Cancel::point() }.guard(cleanup, body)
}

/// Takes `object` through `attempt`, and if that gives `EBUSY`, through `block`. Both return an
/// error number.
#[inline(always)]
fn acquire(
    object: Object,
    request: Request,
    attempt: impl FnOnce() -> c_int,
    block: impl FnOnce() -> c_int,
) -> c_int {
    let Some(recorder) = Recorder::current() else { return block() };
    let caller = Frame::caller();
    let claim = Claim::new(recorder.key(object), request.reads);
    // A condvar wait is idle only until it comes back for its mutex.
    if recorder.is_waiting() {
        recorder.end_wait(false);
    }
    let mut error = attempt();
    if error == libc::EBUSY {
        error = wait(recorder, object, request.insists.then_some(claim), caller, block);
    }
    if is_taken(error) {
        recorder.took(object, claim, request.insists, caller);
    }
    error
}

#[inline(never)]
fn wait(
    recorder: Recorder,
    object: Object,
    needs: Option<Claim>,
    caller: Frame,
    block: impl FnOnce() -> c_int,
) -> c_int {
    let is_sampled = recorder.begin_wait(object, needs.map(|it| (it, object.address)), caller);
    object.mark_wanted();
    let error = guarded(&|| recorder.end_wait(true), block);
    if !is_taken(error) {
        object.mark_wanted();
    }
    // A signal handler may have forked, and the record is then the parent's.
    if Recorder::current().is_some_and(|now| now.is(recorder)) {
        let now = clock::now();
        if is_sampled {
            recorder.correct_stack(caller, now);
        }
        recorder.trace.end_wait(recorder.thread, now, !is_taken(error));
    }
    error
}

/// Passes on the result of a try-lock.
#[inline(always)]
fn tried(object: Object, reads: bool, error: c_int) -> c_int {
    if is_taken(error)
        && let Some(recorder) = Recorder::current()
    {
        recorder.took(object, Claim::new(recorder.key(object), reads), false, Frame::caller());
    }
    error
}

/// To be called before an unlock or a post. Async-signal-safe.
#[inline(always)]
fn releasing(object: Object) {
    if let Some(recorder) = Recorder::current() {
        recorder.releasing(object);
    }
}

/// Runs `wait`, which releases `mutex`, waits on `cond` and takes `mutex` again.
#[inline(always)]
fn idle(cond: Object, mutex: Object, wait: impl FnOnce() -> c_int) -> c_int {
    let Some(recorder) = Recorder::current() else { return wait() };
    let (caller, claim) = (Frame::caller(), Claim::new(recorder.key(mutex), false));
    let was_held = recorder.releasing(mutex);
    recorder.begin_wait(cond, Some((claim, mutex.address)), caller);
    // `acquire` has ended the wait, unless it failed early or glibc took the mutex back.
    let finish = || {
        if recorder.is_waiting() {
            recorder.end_wait(false);
            if was_held {
                recorder.took(mutex, claim, false, caller);
            }
        }
    };
    let error = guarded(&finish, wait);
    finish();
    error
}

/// To be called when a lock that may have no spare word has been initialized.
#[cold]
fn initialized(object: Object) {
    if let Some(recorder) = Recorder::current()
        && recorder.trace.records_order.load(Relaxed) != 0
    {
        order::renew(recorder, recorder.key(object));
    }
}
