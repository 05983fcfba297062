//! Condition variables. Process-shared ones stay glibc's.

mod bridge;
mod flags;

use libc::{c_int, clockid_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t, timespec};
use parkline::ffi::support::{self, error_number};
use parkline::raw::condvar::Condvar;
use parkline::sys::cancel::Cancel;
use parkline::sys::clock::Clock;

pub use self::flags::learn_layout;
use crate::leftover;
use crate::mutex::AnyMutex;

originals! {
    fn pthread_cond_init(cond: *mut pthread_cond_t, attr: *const pthread_condattr_t);
    fn pthread_cond_destroy(cond: *mut pthread_cond_t);
    fn pthread_cond_signal(cond: *mut pthread_cond_t);
    fn pthread_cond_broadcast(cond: *mut pthread_cond_t);
    fn pthread_cond_wait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t);
    fn pthread_cond_timedwait(
        cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, time: *const timespec
    );
    fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec
    );
}

/// How long a wait may last.
#[derive(Clone, Copy)]
pub enum Until {
    Signalled,
    /// A time on the condvar's own clock.
    Time(*const timespec),
    TimeOn(clockid_t, *const timespec),
}

/// A caller's initialized condvar.
#[derive(Clone, Copy)]
pub struct AnyCond(*mut pthread_cond_t);

impl AnyCond {
    /// # Safety
    /// `cond` must be initialized, and stay so while the result is used.
    #[inline(always)]
    pub unsafe fn new(cond: *mut pthread_cond_t) -> Self {
        // SAFETY: the caller's promise. The hint saves a test in each `Option` of a reference.
        unsafe { core::hint::assert_unchecked(!cond.is_null()) };
        Self(cond)
    }

    /// Initializes a process-private condvar.
    ///
    /// # Safety
    /// `cond` must be writable, and not in use.
    #[inline(always)]
    pub unsafe fn initialize(cond: *mut pthread_cond_t, clock: Clock) {
        // SAFETY: the caller's promise.
        unsafe { support::initialize(cond, Condvar::new(clock)) }
    }

    /// The condvar, unless it is process-shared.
    #[inline(always)]
    fn ours<'a>(self) -> Option<&'a Condvar> {
        // SAFETY: the object is initialized.
        unsafe {
            (!flags::may_be_shared(self.0) || !flags::is_shared(self.0))
                .then(|| support::state(self.0))
        }
    }

    /// Clears away the counters that glibc has left in a condvar. Both formats begin with a count of
    /// waits, and no call but a wait heeds a condvar on which this process has not waited.
    #[inline(always)]
    fn renew_if_left_over(self, cond: &Condvar) {
        // SAFETY: the object is initialized, and a `Condvar` fits in it.
        unsafe {
            let is_left_over =
                move || leftover::first_word(self.0) != 0 && !cond.has_been_awaited();
            if is_left_over() {
                let fresh = move || is_left_over().then(|| Condvar::new(flags::clock(self.0)));
                leftover::renew(self.0, fresh);
            }
        }
    }

    /// A cancellation point.
    ///
    /// # Safety
    /// Any time must be readable, and no frame up to the C caller may own a destructor.
    #[inline(always)]
    pub unsafe fn wait(self, mutex: AnyMutex, until: Until) -> c_int {
        // SAFETY: the caller's promises.
        unsafe {
            let Some(cond) = self.ours() else { return self.wait_in_glibc(mutex, until) };
            self.renew_if_left_over(cond);
            let deadline = match until {
                Until::Signalled => Ok(None),
                Until::Time(time) => support::deadline(cond.clock().id(), time).map(Some),
                Until::TimeOn(clock, time) => support::deadline(clock, time).map(Some),
            };
            error_number(deadline.and_then(|deadline| cond.wait(&mutex, deadline, Cancel::point())))
        }
    }

    /// # Safety
    /// As for [`wait`](Self::wait).
    #[cold]
    unsafe fn wait_in_glibc(self, mutex: AnyMutex, until: Until) -> c_int {
        // SAFETY: glibc initialized the condvar, and is given a held mutex in its own format.
        let wait = |mutex| unsafe {
            match until {
                Until::Signalled => glibc::pthread_cond_wait(self.0, mutex),
                Until::Time(time) => glibc::pthread_cond_timedwait(self.0, mutex, time),
                Until::TimeOn(clock, time) => {
                    glibc::pthread_cond_clockwait(self.0, mutex, clock, time)
                }
            }
        };
        match mutex.ours() {
            None => wait(mutex.as_ptr()),
            // SAFETY: the caller's promise about frames.
            Some(_) => bridge::wait(mutex, unsafe { Cancel::point() }, wait),
        }
    }

    /// Calls the function for the condvar's format: glibc's only once the bridge is empty.
    #[inline(always)]
    fn notify(
        self,
        ours: impl FnOnce(&Condvar),
        glibc: unsafe fn(*mut pthread_cond_t) -> c_int,
    ) -> c_int {
        // SAFETY: the object is initialized.
        unsafe {
            if flags::may_be_shared(self.0) {
                return self.notify_any_kind(ours, glibc);
            }
            ours(support::state(self.0));
        }
        0
    }

    #[cold]
    #[inline(never)]
    fn notify_any_kind(
        self,
        ours: impl FnOnce(&Condvar),
        glibc: unsafe fn(*mut pthread_cond_t) -> c_int,
    ) -> c_int {
        if let Some(cond) = self.ours() {
            ours(cond);
            return 0;
        }
        bridge::let_waiters_in();
        // SAFETY: glibc initialized it.
        unsafe { glibc(self.0) }
    }

    #[inline(always)]
    pub fn signal(self) -> c_int {
        self.notify(Condvar::signal, glibc::pthread_cond_signal)
    }

    #[inline(always)]
    pub fn broadcast(self) -> c_int {
        self.notify(Condvar::broadcast, glibc::pthread_cond_broadcast)
    }

    #[inline(always)]
    pub fn destroy(self) -> c_int {
        self.notify(Condvar::destroy, glibc::pthread_cond_destroy)
    }
}

#[inline(never)]
unsafe fn init_any_kind(cond: *mut pthread_cond_t, attr: *const pthread_condattr_t) -> c_int {
    let (mut pshared, mut clock) = (libc::PTHREAD_PROCESS_PRIVATE, libc::CLOCK_REALTIME);
    // SAFETY: the caller passes writable memory and an initialized attribute object.
    unsafe {
        libc::pthread_condattr_getpshared(attr, &mut pshared);
        libc::pthread_condattr_getclock(attr, &mut clock);
        if pshared != libc::PTHREAD_PROCESS_PRIVATE {
            return glibc::pthread_cond_init(cond, attr);
        }
        error_number(Clock::from_id(clock).map(|clock| AnyCond::initialize(cond, clock)))
    }
}

export! {
    fn pthread_cond_init(cond: *mut pthread_cond_t, attr: *const pthread_condattr_t) {
        if !attr.is_null() {
            return init_any_kind(cond, attr);
        }
        AnyCond::initialize(cond, Clock::Realtime);
        0
    }

    fn pthread_cond_destroy(cond: *mut pthread_cond_t) {
        AnyCond::new(cond).destroy()
    }

    fn pthread_cond_signal(cond: *mut pthread_cond_t) {
        AnyCond::new(cond).signal()
    }

    fn pthread_cond_broadcast(cond: *mut pthread_cond_t) {
        AnyCond::new(cond).broadcast()
    }

    fn pthread_cond_wait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t) {
        AnyCond::new(cond).wait(AnyMutex::new(mutex), Until::Signalled)
    }

    fn pthread_cond_timedwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        time: *const timespec,
    ) {
        AnyCond::new(cond).wait(AnyMutex::new(mutex), Until::Time(time))
    }

    fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        clock: clockid_t,
        time: *const timespec,
    ) {
        AnyCond::new(cond).wait(AnyMutex::new(mutex), Until::TimeOn(clock, time))
    }
}
