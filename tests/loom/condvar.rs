//! POSIX's condvar, with its counter about to wrap.

use std::rc::Rc;

use loom::cell::Cell;
use parkline::arch::AtomicU64;
use parkline::arch::Ordering::Relaxed;
use parkline::raw::condvar::{Condvar, WaitMutex};
use parkline::raw::mutex::Mutex;
use parkline::sys::Errno;
use parkline::sys::cancel::Cancel;
use parkline::sys::futex::{Futex, Scope};
use parkline::sys::model::{self, Thread, Timing, check, check_fresh, spawn};

use crate::support::Counter;

/// Jobs under a mutex, as in a thread pool.
struct Pool {
    mutex: Mutex,
    ready: Condvar,
    jobs: Cell<u32>,
}

impl Pool {
    fn new() -> Rc<Self> {
        Rc::new(Self { mutex: Mutex::new(), ready: Condvar::worn(), jobs: Cell::new(0) })
    }

    fn start<T: 'static>(self: &Rc<Self>, body: fn(&Self) -> T) -> Thread<T> {
        let pool = self.clone();
        spawn(move || body(&pool))
    }

    fn take(&self) {
        self.mutex.lock();
        while self.jobs.get() == 0 {
            self.ready.wait(&self.mutex, None, Cancel::Never).unwrap();
        }
        self.jobs.set(self.jobs.get() - 1);
        self.mutex.unlock();
    }

    /// Waits once. After a timeout it takes no job, so it must not have used up a signal.
    fn take_in_time(&self) -> bool {
        self.mutex.lock();
        let woken = self.ready.wait(&self.mutex, Some(model::deadline()), Cancel::Never).is_ok();
        let takes = woken && self.jobs.get() > 0;
        self.jobs.set(self.jobs.get() - u32::from(takes));
        self.mutex.unlock();
        takes
    }

    fn add(&self, jobs: u32, notify: fn(&Condvar), under_the_mutex: bool) {
        self.mutex.lock();
        self.jobs.set(self.jobs.get() + jobs);
        if under_the_mutex {
            notify(&self.ready);
        }
        self.mutex.unlock();
        if !under_the_mutex {
            notify(&self.ready);
        }
    }
}

/// Runs `body` with sleeping and with spinning waiters, notified under the mutex and after it.
/// Only the smallest model can afford `stale` loads.
fn check_all(stale: bool, newest_first: bool, body: fn(&Rc<Pool>, bool)) {
    let check = if stale { check } else { check_fresh };
    for (polls, under_the_mutex) in [(0, true), (0, false), (1, true), (1, false)] {
        check(2, Timing { polls, newest_first, ..Timing::default() }, move || {
            body(&Pool::new(), under_the_mutex);
        });
    }
}

#[test]
fn a_signal_reaches_its_waiter_and_leaves_nothing_behind() {
    check_all(true, false, |pool, held| {
        let waiter = pool.start(Pool::take);
        pool.add(1, Condvar::signal, held);
        waiter.join();
        let calls = model::wake_calls();
        pool.ready.signal();
        assert_eq!(model::wake_calls(), calls);
    });
}

#[test]
fn two_signals_reach_two_waiters() {
    check_all(false, false, |pool, held| {
        let waiters = [pool.start(Pool::take), pool.start(Pool::take)];
        pool.add(1, Condvar::signal, held);
        pool.add(1, Condvar::signal, held);
        waiters.into_iter().for_each(Thread::join);
    });
}

#[test]
fn a_broadcast_reaches_every_waiter() {
    check_all(false, false, |pool, held| {
        let waiters = [pool.start(Pool::take), pool.start(Pool::take)];
        pool.add(2, Condvar::broadcast, held);
        waiters.into_iter().for_each(Thread::join);
    });
}

#[test]
fn a_waiter_that_times_out_takes_no_signal() {
    check_all(false, false, |pool, held| {
        let (patient, hasty) = (pool.start(Pool::take), pool.start(Pool::take_in_time));
        pool.add(1, Condvar::signal, held);
        if hasty.join() {
            pool.add(1, Condvar::signal, held);
        }
        patient.join();
    });
}

#[test]
fn a_later_waiter_of_higher_priority_takes_no_signal() {
    check_all(false, true, |pool, held| {
        let early = pool.start(Pool::take);
        pool.add(1, Condvar::signal, held);
        // Waits on the same condvar, after the signal, without ever passing one on.
        pool.mutex.lock();
        let _ = pool.ready.wait(&pool.mutex, Some(model::deadline()), Cancel::Never);
        pool.mutex.unlock();
        early.join();
    });
}

#[test]
fn destroy_under_the_mutex_outlasts_the_woken() {
    check_all(false, false, |pool, _| {
        let waiters = [pool.start(Pool::take), pool.start(Pool::take)];
        let finish = |ready: &Condvar| {
            ready.broadcast();
            ready.destroy();
        };
        pool.add(2, finish, true);
        waiters.into_iter().for_each(Thread::join);
    });
}

#[test]
fn waiters_with_different_mutexes_are_all_woken() {
    check_all(false, false, |pool, held| {
        let other = Pool::new();
        let (shared, own) = (pool.clone(), other.clone());
        let stranger = spawn(move || {
            own.mutex.lock();
            while own.jobs.get() == 0 {
                shared.ready.wait(&own.mutex, None, Cancel::Never).unwrap();
            }
            own.mutex.unlock();
        });
        let regular = pool.start(Pool::take);
        other.add(1, |_| (), true);
        pool.add(1, Condvar::broadcast, held);
        stranger.join();
        regular.join();
    });
}

/// Makes its waiter leave as a cancelled one does.
struct Refusing;

impl WaitMutex for Refusing {
    fn unlock(&self) -> Result<(), Errno> {
        Err(libc::EPERM)
    }

    fn relock(&self) -> Result<(), Errno> {
        unreachable!()
    }
}

fn abandon_a_wait(pool: &Pool) {
    assert_eq!(pool.ready.wait(&Refusing, None, Cancel::Never), Err(libc::EPERM));
}

#[test]
fn a_waiter_that_leaves_passes_its_signal_on() {
    check_all(false, false, |pool, held| {
        let (patient, leaver) = (pool.start(Pool::take), pool.start(abandon_a_wait));
        pool.add(1, Condvar::signal, held);
        patient.join();
        leaver.join();
    });
}

/// Sleeps on the condvar in its waiter's place, and is then cancelled, perhaps with a wake-up in hand.
struct Cancelled<'a>(&'a Condvar);

impl WaitMutex for Cancelled<'_> {
    fn unlock(&self) -> Result<(), Errno> {
        // SAFETY: a condvar begins with its word.
        let word = unsafe { &*std::ptr::from_ref(self.0).cast::<AtomicU64>() };
        let futex = Futex::low_half(word, Scope::Private);
        // Like any sleeper, it first sets the bit that asks for a wake-up.
        futex.wait(word.fetch_or(1, Relaxed) as u32 | 1, Some(model::deadline()));
        Err(libc::EPERM)
    }

    fn relock(&self) -> Result<(), Errno> {
        unreachable!()
    }
}

#[test]
fn a_cancelled_sleeper_passes_its_wake_up_on() {
    check_fresh(4, Timing { newest_first: true, ..Timing::default() }, || {
        let pool = Pool::new();
        let patient = pool.start(Pool::take);
        let leaver = pool.start(|it| it.ready.wait(&Cancelled(&it.ready), None, Cancel::Never));
        pool.add(1, Condvar::signal, false);
        patient.join();
        assert_eq!(leaver.join(), Err(libc::EPERM));
    });
}

/// Stands for the condvar's bytes, which a waiter still uses after it has unlocked the mutex.
struct Using<'a>(&'a Mutex, &'a Counter);

impl WaitMutex for Using<'_> {
    fn unlock(&self) -> Result<(), Errno> {
        self.0.unlock();
        self.1.add();
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.0.relock()
    }
}

#[test]
fn destroy_comes_after_every_use_by_a_waiter() {
    check(3, Timing::default(), || {
        let (pool, bytes) = (Pool::new(), Rc::new(Counter::default()));
        let (shared, used) = (pool.clone(), bytes.clone());
        let waiter = spawn(move || {
            shared.mutex.lock();
            if shared.jobs.get() == 0 {
                shared.ready.wait(&Using(&shared.mutex, &used), None, Cancel::Never).unwrap();
            }
            shared.mutex.unlock();
        });
        pool.mutex.lock();
        pool.jobs.set(1);
        pool.ready.broadcast();
        pool.ready.destroy();
        bytes.add();
        pool.mutex.unlock();
        waiter.join();
    });
}

#[test]
fn no_wait_returns_without_a_signal() {
    check_fresh(2, Timing::default(), || {
        let pool =
            Rc::new(Pool { mutex: Mutex::new(), ready: Condvar::default(), jobs: Cell::new(0) });
        let time_out = |pool: &Pool| {
            pool.mutex.lock();
            let result = pool.ready.wait(&pool.mutex, Some(model::deadline()), Cancel::Never);
            pool.mutex.unlock();
            result
        };
        let waiters = [pool.start(time_out), pool.start(time_out)];
        abandon_a_wait(&pool);
        // A late wake-up for whatever was at this address before.
        // SAFETY: the condvar starts with its word.
        Futex::low_half(unsafe { &*std::ptr::from_ref(&pool.ready).cast() }, Scope::Private)
            .wake(1);
        assert_eq!(waiters.map(Thread::join), [Err(libc::ETIMEDOUT); 2]);
    });
}

#[test]
fn a_signal_that_wakes_a_later_waiter_is_not_lost() {
    check_all(false, true, |pool, held| {
        let waiters = [pool.start(Pool::take), pool.start(Pool::take)];
        pool.add(1, Condvar::signal, held);
        crate::support::await_sleepers();
        pool.mutex.lock();
        assert_eq!(pool.jobs.get(), 0);
        pool.mutex.unlock();
        pool.add(1, Condvar::signal, held);
        waiters.into_iter().for_each(Thread::join);
    });
}
