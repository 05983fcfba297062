//! Mutexes, POSIX's and C11's.

use core::sync::atomic::Ordering::Relaxed;

use libc::{CLOCK_REALTIME, c_int, clockid_t, pthread_mutexattr_t, timespec};
use parkline::arch::prefetch_for_write;
use parkline_trace::Kind;

use crate::object::{Object, is_plain, is_robust, lock_word, owner};
use crate::quick;
use crate::recorder::Recorder;
use crate::steps::{self, Patience, Request};
use crate::unwind::Caller;

type Mutex = *mut libc::pthread_mutex_t;

/// A wait that ends within this many polls would take longer to record than it lasts.
const POLLS: usize = 12;

next! {
    fn pthread_mutex_init(Mutex, *const pthread_mutexattr_t) -> c_int;
    fn pthread_mutex_destroy(Mutex) -> c_int;
    fn pthread_mutex_lock(Mutex) -> c_int;
    fn pthread_mutex_trylock(Mutex) -> c_int;
    fn pthread_mutex_timedlock(Mutex, *const timespec) -> c_int;
    fn pthread_mutex_clocklock(Mutex, clockid_t, *const timespec) -> c_int;
    fn pthread_mutex_unlock(Mutex) -> c_int;
    fn mtx_init(Mutex, c_int) -> c_int;
    fn mtx_destroy(Mutex) -> c_int;
    fn mtx_lock(Mutex) -> c_int;
    fn mtx_trylock(Mutex) -> c_int;
    fn mtx_timedlock(Mutex, *const timespec) -> c_int;
    fn mtx_unlock(Mutex) -> c_int;
}

/// Takes an initialized mutex, through `block` if it is not free.
#[inline(always)]
unsafe fn lock(
    mutex: Mutex,
    patience: Patience,
    caller: Caller,
    block: impl Fn() -> c_int + Copy,
) -> c_int {
    // Otherwise the reads below would fetch the line, and the try-lock fetch it again.
    prefetch_for_write(mutex);
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        let is_free = patience != Patience::Unclear && is_plain(mutex) && lock_word(mutex) == 0;
        if is_free && next::pthread_mutex_trylock()(mutex) == 0 {
            return quick::took(Kind::Mutex, mutex.addr(), false, patience, caller);
        }
        core::hint::cold_path();
        lock_in_full(mutex, patience, caller, block)
    }
}

#[inline(never)]
unsafe fn lock_in_full(
    mutex: Mutex,
    patience: Patience,
    caller: Caller,
    block: impl Fn() -> c_int + Copy,
) -> c_int {
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        let attempt = move || match is_robust(mutex) {
            true => attempt_robust(mutex, block),
            false => try_briefly(mutex).then_some(0),
        };
        let request = Request { object: Object::mutex(mutex), reads: false, patience, caller };
        steps::acquire(request, attempt, block)
    }
}

/// Tries only while `__lock` is 0, or for the holder of a recursive mutex. A try-lock may barge where
/// a lock would leave the mutex to a thread that has waited long.
///
/// A mutex that has waiters is not polled. Its own policy may keep newcomers away, so that the holder
/// keeps the cache line, and polling would undo that. Nor does a thread poll while its waits are
/// sampled, as the others' waits may then not show.
unsafe fn try_briefly(mutex: Mutex) -> bool {
    let Some(recorder) = Recorder::current() else { return false };
    // SAFETY: the caller passes an initialized mutex.
    unsafe {
        let is_ours = recorder.thread.tid.load(Relaxed) == owner(mutex);
        let take =
            || (is_ours || lock_word(mutex) == 0) && next::pthread_mutex_trylock()(mutex) == 0;
        let poll = |_| {
            core::hint::spin_loop();
            take()
        };
        let has_waiters = || recorder.trace.demand(recorder.key(Object::mutex(mutex))).is_some();
        let tick = || recorder.trace.header.tick.load(Relaxed);
        take()
            || !recorder.thread.wait.rate.is_high(tick()) && !has_waiters() && (0..POLLS).any(poll)
    }
}

/// glibc's try-lock leaves an unrecoverable mutex locked, so this looks at the holder instead.
#[cold]
unsafe fn attempt_robust(mutex: Mutex, block: impl Fn() -> c_int) -> Option<c_int> {
    // SAFETY: the caller passes an initialized mutex.
    let holder = unsafe { lock_word(mutex) } & libc::FUTEX_TID_MASK;
    (holder == 0 || holder == Recorder::current()?.thread.tid.load(Relaxed)).then(block)
}

/// Passes on the result of initializing `mutex`.
unsafe fn initialized(mutex: Mutex, result: c_int) -> c_int {
    if result == 0 {
        // SAFETY: it has just been initialized.
        steps::renewing(unsafe { Object::mutex(mutex) });
    }
    result
}

// `mtx_destroy` returns `void`, so its callers ignore the result.
wrap! {
    fn pthread_mutex_init | __pthread_mutex_init(_; mutex: Mutex, attr: *const pthread_mutexattr_t) {
        initialized(mutex, next::pthread_mutex_init()(mutex, attr))
    }

    fn mtx_init(_; mutex: Mutex, flags: c_int) {
        initialized(mutex, next::mtx_init()(mutex, flags))
    }

    fn pthread_mutex_destroy | __pthread_mutex_destroy(_; mutex: Mutex) {
        steps::renewing(Object::mutex(mutex));
        next::pthread_mutex_destroy()(mutex)
    }

    fn mtx_destroy(_; mutex: Mutex) {
        steps::renewing(Object::mutex(mutex));
        next::mtx_destroy()(mutex)
    }

    fn pthread_mutex_lock | __pthread_mutex_lock(caller; mutex: Mutex) {
        lock(mutex, Patience::Endless, caller, move || next::pthread_mutex_lock()(mutex))
    }

    fn mtx_lock(caller; mutex: Mutex) {
        lock(mutex, Patience::Endless, caller, move || next::mtx_lock()(mutex))
    }

    fn pthread_mutex_trylock | __pthread_mutex_trylock(caller; mutex: Mutex) {
        steps::tried(Object::mutex(mutex), false, caller, next::pthread_mutex_trylock()(mutex))
    }

    fn mtx_trylock(caller; mutex: Mutex) {
        steps::tried(Object::mutex(mutex), false, caller, next::mtx_trylock()(mutex))
    }

    fn pthread_mutex_timedlock(caller; mutex: Mutex, time: *const timespec) {
        let block = move || next::pthread_mutex_timedlock()(mutex, time);
        lock(mutex, Patience::until(CLOCK_REALTIME, time), caller, block)
    }

    fn mtx_timedlock(caller; mutex: Mutex, time: *const timespec) {
        let block = move || next::mtx_timedlock()(mutex, time);
        lock(mutex, Patience::until(CLOCK_REALTIME, time), caller, block)
    }

    fn pthread_mutex_clocklock(caller; mutex: Mutex, clock: clockid_t, time: *const timespec) {
        let block = move || next::pthread_mutex_clocklock()(mutex, clock, time);
        lock(mutex, Patience::until(clock, time), caller, block)
    }
}

wrap! {
    fn pthread_mutex_unlock | __pthread_mutex_unlock(caller; mutex: Mutex) unless (quick::released) {
        steps::releasing(Object::mutex(mutex), caller);
        next::pthread_mutex_unlock()(mutex)
    }

    fn mtx_unlock(caller; mutex: Mutex) unless (quick::released) {
        steps::releasing(Object::mutex(mutex), caller);
        next::mtx_unlock()(mutex)
    }
}
