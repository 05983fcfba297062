//! The monitor, under either discipline.
//!
//! | `mutex` | `owner` | Meaning |
//! |---|---|---|
//! | free | 0 | Nobody is inside. |
//! | held | a thread | That thread is inside. |
//! | held | 0 | It is changing hands. |
//!
//! Signal-and-continue is the mutex with condvars. Under signal-and-wait, a signal passes the held
//! mutex to the first waiter, and the signaller joins `urgent`. Whoever leaves or waits passes it to
//! the first in `urgent`, and unlocks only if there is none. So nothing runs between a signal and
//! its waiter, and signallers resume before newcomers enter. Newcomers can starve only while the
//! threads inside keep signalling each other.

use crate::arch::AtomicU64;
use crate::arch::Ordering::Relaxed;
use crate::raw::condvar::{Condvar, WaitMutex};
use crate::raw::mutex::Mutex;
use crate::raw::wait_queue::{Locked, WaitQueue};
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::{Errno, thread};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Discipline {
    SignalAndContinue = 0,
    SignalAndWait = 1,
}

/// All-zero bytes are a condition with no waiters.
#[derive(Default)]
#[repr(C)]
pub struct Condition {
    /// For signal-and-continue.
    condvar: Condvar,
    /// For signal-and-wait.
    queue: WaitQueue,
    /// The address of the monitor that the threads in `queue` were in. Kept under its lock.
    monitor: AtomicU64,
}

impl Condition {
    const_fn! {
        pub fn new() -> Self {
            let (condvar, queue) = (Condvar::new(Clock::Realtime), WaitQueue::new());
            Self { condvar, queue, monitor: AtomicU64::new(0) }
        }
    }

    /// Returns once no released waiter will touch it. May fail with `EBUSY` if a thread waits.
    pub fn retire(&self) -> Result<(), Errno> {
        self.condvar.destroy();
        self.queue.retire()
    }
}

/// All-zero bytes are an empty signal-and-continue monitor.
#[repr(C)]
pub struct Monitor {
    mutex: Mutex,
    /// Only the thread inside writes its own identity here.
    owner: AtomicU64,
    urgent: WaitQueue,
    discipline: Discipline,
}

impl Monitor {
    const_fn! {
        pub fn new(discipline: Discipline) -> Self {
            let (mutex, urgent) = (Mutex::new(), WaitQueue::new());
            Self { mutex, owner: AtomicU64::new(0), urgent, discipline }
        }
    }

    pub fn is_occupied(&self) -> bool {
        self.mutex.is_locked()
    }

    fn is_inside(&self) -> bool {
        self.owner.load(Relaxed) == thread::identity()
    }

    fn require_inside(&self) -> Result<(), Errno> {
        self.is_inside().then_some(()).ok_or(libc::EPERM)
    }

    fn occupy(&self) {
        self.owner.store(thread::identity(), Relaxed);
    }

    /// Fails with `EDEADLK` if the caller is inside, or `ETIMEDOUT`.
    pub fn enter(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        match deadline {
            _ if self.is_inside() => return Err(libc::EDEADLK),
            None => self.mutex.lock(),
            Some(deadline) if self.mutex.lock_until(deadline) => (),
            Some(_) => return Err(libc::ETIMEDOUT),
        }
        self.occupy();
        Ok(())
    }

    pub fn try_enter(&self) -> bool {
        self.mutex.try_lock().then(|| self.occupy()).is_some()
    }

    /// Fails with `EPERM` unless the caller is inside, as do the operations on conditions.
    pub fn leave(&self) -> Result<(), Errno> {
        self.require_inside().map(|()| self.vacate())
    }

    fn vacate(&self) {
        self.owner.store(0, Relaxed);
        if self.discipline == Discipline::SignalAndWait {
            let signaller = self.urgent.lock().claim(1, |_| ());
            if !signaller.is_empty() {
                return signaller.grant();
            }
        }
        self.mutex.unlock();
    }

    /// Locks a condition's queue. Fails with `EINVAL` if another monitor's threads are in it.
    fn queue<'a>(&self, condition: &'a Condition) -> Result<Locked<'a>, Errno> {
        let (queue, address) = (condition.queue.lock(), core::ptr::from_ref(self) as u64);
        if condition.monitor.load(Relaxed) != address && queue.waiting() > 0 {
            queue.unlock();
            return Err(libc::EINVAL);
        }
        condition.monitor.store(address, Relaxed);
        Ok(queue)
    }

    /// Leaves, waits for a signal, and is inside again on return, on `ETIMEDOUT` and when cancelled.
    pub fn wait(
        &self,
        condition: &Condition,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        self.require_inside()?;
        if self.discipline == Discipline::SignalAndContinue {
            return condition.condvar.wait(self, deadline, cancel);
        }
        cancel.test();
        let resume = |signalled: bool| {
            if !signalled {
                self.mutex.lock();
            }
            self.occupy();
        };
        let cancelled = |signalled| {
            resume(signalled);
            if signalled {
                // Nothing has run since the signal, so it is as true for the next waiter.
                let _ = self.signal(condition);
            }
        };
        let vacate = || self.vacate();
        let signalled = self.queue(condition)?.wait(vacate, deadline, cancel, cancelled);
        resume(signalled);
        signalled.then_some(()).ok_or(libc::ETIMEDOUT)
    }

    pub fn signal(&self, condition: &Condition) -> Result<(), Errno> {
        self.require_inside()?;
        if self.discipline == Discipline::SignalAndContinue {
            condition.condvar.signal();
            return Ok(());
        }
        let waiter = self.queue(condition)?.claim(1, |_| ());
        if !waiter.is_empty() {
            self.owner.store(0, Relaxed);
            self.urgent.lock().wait(|| waiter.grant(), None, Cancel::Never, |_| ());
            self.occupy();
        }
        Ok(())
    }

    /// Fails with `ENOTSUP` under signal-and-wait: the condition might hold for the first alone.
    pub fn broadcast(&self, condition: &Condition) -> Result<(), Errno> {
        self.require_inside()?;
        if self.discipline == Discipline::SignalAndWait {
            return Err(libc::ENOTSUP);
        }
        condition.condvar.broadcast();
        Ok(())
    }
}

impl WaitMutex for Monitor {
    fn unlock(&self) -> Result<(), Errno> {
        self.vacate();
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.enter(None)
    }
}
