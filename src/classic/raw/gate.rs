//! The one protocol behind the first-come semaphore, the binary semaphore and both events.
//!
//! | Kind | `value` | Passing | Opening |
//! |---|---|---|---|
//! | `Counting` | units | takes one | serves the first waiter, or adds a unit |
//! | `Binary` | 0 or 1 | takes it | serves the first waiter, or sets 1 |
//! | `Latch` | 0 or 1 | leaves it | serves every waiter, and sets 1 |
//!
//! `value` changes only under the queue's lock, and is 0 while a thread waits. A unit goes straight
//! to the first waiter, so no newcomer can take it and nobody in the queue starves.

use core::time::Duration;

use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::raw::semaphore::MAX_VALUE;
use crate::raw::wait_queue::{Locked, WaitQueue};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u32)]
pub enum Kind {
    #[default]
    Binary = 0,
    Latch = 1,
    Counting = 2,
}

/// All-zero bytes are a closed `Binary` gate.
#[derive(Default)]
#[repr(C)]
pub struct Gate {
    value: AtomicU32,
    kind: Kind,
    queue: WaitQueue,
}

impl Gate {
    const_fn! {
        pub fn new(kind: Kind, value: u32) -> Self {
            assert!(value <= MAX_VALUE, "a semaphore's value is at most 2^31 - 1");
            Self { value: AtomicU32::new(value), kind, queue: WaitQueue::new() }
        }
    }

    fn locked<R>(&self, body: impl FnOnce(&Locked) -> R) -> R {
        let locked = self.queue.lock();
        let result = body(&locked);
        locked.unlock();
        result
    }

    /// Takes the lock, so that a thread which sees the gate open may free it.
    pub fn value(&self) -> u32 {
        self.locked(|_| self.value.load(Relaxed))
    }

    pub fn waiting(&self) -> usize {
        self.locked(|queue| queue.waiting())
    }

    /// The value less the number of waiters; one of the two is 0.
    pub fn balance(&self) -> i32 {
        self.locked(|queue| self.value.load(Relaxed) as i32 - queue.waiting() as i32)
    }

    fn take(&self, _: &Locked) -> bool {
        let value = self.value.load(Relaxed);
        if value > 0 && self.kind != Kind::Latch {
            self.value.store(value - 1, Relaxed);
        }
        value > 0
    }

    pub fn try_pass(&self) -> bool {
        self.locked(|queue| self.take(queue))
    }

    /// Waits until the gate lets the caller through. Fails with `ETIMEDOUT`.
    pub fn pass(&self, deadline: Option<Deadline>, cancel: Cancel) -> Result<(), Errno> {
        cancel.test();
        let locked = self.queue.lock();
        if self.take(&locked) {
            locked.unlock();
            return Ok(());
        }
        let takes_a_unit = self.kind != Kind::Latch;
        let pass_on = |granted| {
            if granted && takes_a_unit {
                // At the greatest value there is no room for the unit, and nobody to miss it.
                let _ = self.open();
            }
        };
        locked.wait(|| (), deadline, cancel, pass_on).then_some(()).ok_or(libc::ETIMEDOUT)
    }

    /// [`pass`](Self::pass) for Rust callers. False if the timeout ran out.
    pub fn pass_within(&self, timeout: Option<Duration>) -> bool {
        self.pass(timeout.map(Deadline::after), Cancel::Never).is_ok()
    }

    /// Fails with `EOVERFLOW` if a `Counting` gate is at its greatest value.
    pub fn open(&self) -> Result<(), Errno> {
        let (kind, mut result) = (self.kind, Ok(()));
        let count = if kind == Kind::Latch { usize::MAX } else { 1 };
        let update = |served| match (kind, served, self.value.load(Relaxed)) {
            (Kind::Latch, ..) | (Kind::Binary, 0, _) => self.value.store(1, Relaxed),
            (Kind::Counting, 0, MAX_VALUE) => result = Err(libc::EOVERFLOW),
            (Kind::Counting, 0, value) => self.value.store(value + 1, Relaxed),
            _ => (),
        };
        self.queue.lock().claim(count, update).grant();
        result
    }

    pub fn close(&self) {
        self.locked(|_| self.value.store(0, Relaxed));
    }

    /// See [`WaitQueue::retire`].
    pub fn retire(&self) -> Result<(), Errno> {
        self.queue.retire()
    }
}

impl core::fmt::Debug for Gate {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        write!(out, "{:?}: {}", self.kind, self.value())
    }
}
