//! The bounded buffer's protocol. It hands out slot numbers; its callers own the slots.
//!
//! | `put` − `taken`, modulo twice the capacity | Meaning |
//! |---|---|
//! | 0 | Empty: takers wait for `FILLED`, unless it is closed. |
//! | the capacity | Full: putters wait for `EMPTIED`, unless it is closed. |
//!
//! Under the lock, an operation wakes its waiters, copies, and then takes effect in one store. So
//! the state is whole at every instruction, and no wake-up is ever owed: if the holder is killed, or
//! left behind by `fork`, the next thread just takes the lock over.
//!
//! A waiter can starve if running threads keep taking its item or slot.

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::condvar::{Condvar, WaitMutex};
use crate::raw::fork_lock::ForkLock;
use crate::raw::kernel_mutex::KernelMutex;
use crate::raw::posix_mutex::{ROBUST, SHARED};
use crate::raw::shared_condvar::SharedCondvar;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};

/// The first word of a process-shared ring. It names the format.
pub const SHARED_FORMAT: u64 = u64::from_le_bytes(*b"plbuf/1s");

const FILLED: usize = 0;
const EMPTIED: usize = 1;

#[repr(u64)]
enum Guard {
    Private(ForkLock, [Condvar; 2]) = u64::from_le_bytes(*b"plbuf/1p"),
    Shared(KernelMutex, [SharedCondvar; 2]) = SHARED_FORMAT,
}

impl Guard {
    fn lock(&self, deadline: Option<Deadline>) -> Result<(), Errno> {
        match self {
            Self::Private(lock, _) => lock.lock(),
            Self::Shared(mutex, _) => match mutex.lock(Ok(deadline)) {
                Err(libc::EOWNERDEAD) => mutex.make_consistent()?,
                other => other?,
            },
        }
        Ok(())
    }

    fn wait(&self, event: usize, deadline: Option<Deadline>, cancel: Cancel) -> Result<(), Errno> {
        cancel.guard(&|| _ = self.unlock(), || match self {
            Self::Private(_, events) => events[event].wait(self, deadline, cancel),
            Self::Shared(_, events) => events[event].wait(self, deadline, cancel),
        })
    }

    fn wake(&self, event: usize, all: bool) {
        match self {
            Self::Private(_, events) if all => _ = events[event].broadcast(),
            Self::Private(_, events) => _ = events[event].signal(),
            Self::Shared(_, events) => events[event].broadcast(),
        }
    }
}

impl WaitMutex for Guard {
    fn unlock(&self) -> Result<(), Errno> {
        match self {
            Self::Private(lock, _) => lock.unlock(),
            Self::Shared(mutex, _) => mutex.unlock()?,
        }
        Ok(())
    }

    fn relock(&self) -> Result<(), Errno> {
        self.lock(None)
    }
}

/// How long to wait for an item or a slot.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// Fail with `EAGAIN`.
    None,
    /// Fail with `ETIMEDOUT` at the deadline, if there is one.
    Until(Option<Deadline>, Cancel),
}

#[repr(C)]
pub struct Ring {
    guard: Guard,
    capacity: u64,
    /// The two cursors. Each counts modulo twice the capacity.
    put: AtomicU64,
    taken: AtomicU64,
    closed: AtomicU64,
}

impl Ring {
    const_fn! {
        fn new(guard: Guard, capacity: usize) -> Self {
            let (put, taken, closed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
            Self { guard, capacity: capacity as u64, put, taken, closed }
        }
    }

    const_fn! {
        /// `capacity` must be from 1 to `isize::MAX / 2`.
        pub fn private(capacity: usize) -> Self {
            let events = [Condvar::new(Clock::Monotonic), Condvar::new(Clock::Monotonic)];
            Self::new(Guard::Private(ForkLock::new(), events), capacity)
        }
    }

    /// [`private`](Self::private), for shared memory. It survives kills if the kernel has robust lists.
    pub fn shared(capacity: usize) -> Self {
        let mutex = KernelMutex::new(SHARED | ROBUST, 0).or_else(|_| KernelMutex::new(SHARED, 0));
        let mutex = mutex.unwrap_or_else(|_| crate::sys::broken());
        let events = [Clock::Monotonic; 2].map(SharedCondvar::new);
        Self::new(Guard::Shared(mutex, events), capacity)
    }

    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    fn locked<R>(
        &self,
        deadline: Option<Deadline>,
        body: impl FnOnce() -> Result<R, Errno>,
    ) -> Result<R, Errno> {
        self.guard.lock(deadline)?;
        let result = body();
        self.guard.unlock().and(result)
    }

    fn items(&self) -> u64 {
        // The acquires pair with the release in `transfer`, for a holder that died.
        let (put, taken, lap) =
            (self.put.load(Acquire), self.taken.load(Acquire), 2 * self.capacity);
        (put + lap - taken) % lap
    }

    /// How many items it holds.
    pub fn count(&self) -> Result<usize, Errno> {
        self.locked(None, || Ok(self.items() as usize))
    }

    /// Has `write` fill a slot. Fails with `EPIPE` once closed.
    pub fn put(&self, patience: Patience, write: impl FnOnce(usize)) -> Result<(), Errno> {
        self.transfer(EMPTIED, patience, write)
    }

    /// Has `read` empty the oldest slot. Fails with `EPIPE` once closed and empty.
    pub fn take(&self, patience: Patience, read: impl FnOnce(usize)) -> Result<(), Errno> {
        self.transfer(FILLED, patience, read)
    }

    fn transfer(
        &self,
        awaited: usize,
        patience: Patience,
        copy: impl FnOnce(usize),
    ) -> Result<(), Errno> {
        let (mut refusal, deadline, cancel) = match patience {
            Patience::None => (Err(libc::EAGAIN), None, Cancel::Never),
            Patience::Until(deadline, cancel) => (Ok(()), deadline, cancel),
        };
        let putting = awaited == EMPTIED;
        let (cursor, blocked_at, caused) =
            if putting { (&self.put, self.capacity, FILLED) } else { (&self.taken, 0, EMPTIED) };
        cancel.test();
        self.locked(deadline, || {
            loop {
                let blocked = self.items() == blocked_at;
                if self.closed.load(Relaxed) != 0 && (putting || blocked) {
                    return Err(libc::EPIPE);
                }
                if !blocked {
                    break;
                }
                refusal?;
                refusal = match self.guard.wait(awaited, deadline, cancel) {
                    Err(libc::ETIMEDOUT) => Err(libc::ETIMEDOUT),
                    other => Ok(other?),
                };
            }
            self.guard.wake(caused, false);
            let position = cursor.load(Relaxed);
            copy((position % self.capacity) as usize);
            // Release keeps this behind the copy, and pairs with the acquires in `items`.
            cursor.store((position + 1) % (2 * self.capacity), Release);
            Ok(())
        })
    }

    pub fn close(&self) -> Result<(), Errno> {
        self.locked(None, || {
            self.guard.wake(FILLED, true);
            self.guard.wake(EMPTIED, true);
            self.closed.store(1, Relaxed);
            Ok(())
        })
    }
}
