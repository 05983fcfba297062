//! The bounded buffer's protocol. It hands out slot numbers; its callers own the slots.
//!
//! | `put` − `taken`, modulo twice the capacity | Meaning |
//! |---|---|
//! | 0 | Empty: takers wait for `FILLED`, unless it is closed. |
//! | the capacity | Full: putters wait for `EMPTIED`, unless it is closed. |
//!
//! Under the lock, an operation signals, copies, and then takes effect in one store. So the state is
//! whole at every instruction, and no signal is ever owed: if the holder is killed, or left behind by
//! `fork`, the next thread just takes the lock over.
//!
//! A holder may be stopped, so no call with a deadline waits for the lock beyond it.
//!
//! A waiter can starve if running threads keep taking its item or slot.

use super::ring_lock::{Event, Held, RingLock};
use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::event_count::Waiter;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Deadline, MILLISECOND, Nanos};

/// The first word of a process-shared ring. It names the format.
pub const SHARED_FORMAT: u64 = u64::from_le_bytes(*b"plbuf/1s");
const PRIVATE_FORMAT: u64 = u64::from_le_bytes(*b"plbuf/1p");

const FILLED: usize = 0;
const EMPTIED: usize = 1;

/// How long a call that may not wait lets another thread finish its copy.
const COPY_TIME: Nanos = 10 * MILLISECOND;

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
    format: u64,
    lock: RingLock,
    capacity: u64,
    /// The two cursors. Each counts modulo twice the capacity.
    put: AtomicU64,
    taken: AtomicU64,
    closed: AtomicU64,
}

// Users keep rings in their files, with the items right behind.
#[cfg(not(loom))]
const _: () = assert!(core::mem::offset_of!(Ring, capacity) == 96 && size_of::<Ring>() == 128);

impl Ring {
    const_fn! {
        fn new(format: u64, lock: RingLock, capacity: usize) -> Self {
            let (put, taken, closed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
            Self { format, lock, capacity: capacity as u64, put, taken, closed }
        }
    }

    const_fn! {
        /// `capacity` must be from 1 to `isize::MAX / 2`.
        pub fn private(capacity: usize) -> Self {
            Self::new(PRIVATE_FORMAT, RingLock::private(), capacity)
        }
    }

    /// [`private`](Self::private), for shared memory. It survives kills if the kernel has robust lists.
    pub fn shared(capacity: usize) -> Self {
        Self::new(SHARED_FORMAT, RingLock::shared(), capacity)
    }

    #[cfg(loom)]
    pub fn lock(&self) -> &RingLock {
        &self.lock
    }

    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// How many items it holds. A call that is under way may finish first, unless it has stalled.
    pub fn count(&self) -> usize {
        let held = self.lock.lock(Some(Deadline::in_nanos(COPY_TIME)));
        let items = self.items();
        held.into_iter().for_each(Held::unlock);
        items
    }

    /// How many items it held at some moment during the call. It needs no lock.
    fn items(&self) -> usize {
        loop {
            // The acquires pair with the release in `try_transfer`, also for a holder that died.
            let (taken, put) = (self.taken.load(Acquire), self.put.load(Acquire));
            if self.taken.load(Relaxed) == taken {
                let items = if put < taken { put + 2 * self.capacity - taken } else { put - taken };
                // Only a `taken` that went all the way round meanwhile can make it more.
                return items.min(self.capacity) as usize;
            }
        }
    }

    /// Has `write` fill a slot. Fails with `EPIPE` once closed.
    pub fn put(&self, patience: Patience, write: impl FnOnce(usize)) -> Result<(), Errno> {
        self.transfer(EMPTIED, patience, write)
    }

    /// Has `read` empty the oldest slot. Fails with `EPIPE` once closed and empty.
    pub fn take(&self, patience: Patience, read: impl FnOnce(usize)) -> Result<(), Errno> {
        self.transfer(FILLED, patience, read)
    }

    /// Fails with `EPIPE`, or with `EAGAIN` if the caller would have to wait for `awaited`.
    fn readiness(&self, awaited: usize) -> Result<(), Errno> {
        // Acquire pairs with the release in `close`, so the count includes the last put.
        let closed = self.closed.load(Acquire) != 0;
        let blocked = self.items() == if awaited == EMPTIED { self.capacity() } else { 0 };
        match (closed, blocked) {
            (true, _) if blocked || awaited == EMPTIED => Err(libc::EPIPE),
            (_, true) => Err(libc::EAGAIN),
            (_, false) => Ok(()),
        }
    }

    fn transfer(
        &self,
        awaited: usize,
        patience: Patience,
        copy: impl FnOnce(usize),
    ) -> Result<(), Errno> {
        let mut copy = Some(copy);
        let is_blocked = || self.readiness(awaited) == Err(libc::EAGAIN);
        let Patience::Until(deadline, cancel) = patience else {
            if is_blocked() {
                return Err(libc::EAGAIN);
            }
            return match self.try_transfer(awaited, Some(Deadline::in_nanos(COPY_TIME)), &mut copy)
            {
                Ok(Some(_)) | Err(libc::ETIMEDOUT) => Err(libc::EAGAIN),
                other => other.map(drop),
            };
        };
        cancel.test();
        if is_blocked() {
            spin::for_event(deadline, || !is_blocked());
        }
        let mut woken: Option<Waiter> = None;
        loop {
            let attempt = self.try_transfer(awaited, deadline, &mut copy);
            if let (Err(libc::ETIMEDOUT), Some(waiter)) = (attempt, woken) {
                waiter.pass_on();
            }
            let Some(waiter) = attempt? else { return Ok(()) };
            waiter.sleep(deadline, cancel)?;
            woken = Some(waiter);
        }
    }

    /// Runs `copy`, or else begins a wait for `awaited`. Waits for the lock until `deadline`.
    fn try_transfer(
        &self,
        awaited: usize,
        deadline: Option<Deadline>,
        copy: &mut Option<impl FnOnce(usize)>,
    ) -> Result<Option<Waiter>, Errno> {
        let (cursor, caused) =
            if awaited == EMPTIED { (&self.put, FILLED) } else { (&self.taken, EMPTIED) };
        let (held, scope) = (self.lock.lock(deadline)?, self.lock.scope());
        if let Err(error) = self.readiness(awaited) {
            let Event { count, census } = &self.lock.events[awaited];
            let waiter = (error == libc::EAGAIN).then(|| count.prepare(scope, census));
            held.unlock();
            return waiter.ok_or(error).map(Some);
        }
        let Event { count, census } = &self.lock.events[caused];
        let (wake_up, position) = (count.signal(scope, census), cursor.load(Relaxed));
        if let Some(copy) = copy.take() {
            // The remainder keeps a damaged cursor within the slots.
            copy((position % self.capacity) as usize);
        }
        let next = if position + 1 >= 2 * self.capacity { 0 } else { position + 1 };
        // Release keeps this behind the copy, and pairs with the acquires in `items`.
        cursor.store(next, Release);
        held.unlock();
        wake_up.send();
        Ok(None)
    }

    pub fn close(&self) -> Result<(), Errno> {
        let held = self.lock.lock(None)?;
        self.lock.events.iter().for_each(|event| event.count.broadcast(self.lock.scope()));
        // Release pairs with the acquire in `readiness`.
        self.closed.store(1, Release);
        held.unlock();
        Ok(())
    }
}
