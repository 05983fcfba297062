//! The bounded blocking buffer.

use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::time::Duration;

use super::raw::ring::{Patience, Ring};
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;

/// Why nothing was put or taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BufferError {
    /// The buffer is closed and, for a take, empty.
    Closed,
    /// The buffer is full for a put or empty for a take, or a thread has stalled in mid-copy.
    WouldBlock,
    /// It stayed so until the timeout.
    TimedOut,
}

impl BufferError {
    fn new(error: Errno) -> Self {
        match error {
            libc::EPIPE => Self::Closed,
            libc::EAGAIN => Self::WouldBlock,
            libc::ETIMEDOUT => Self::TimedOut,
            _ => unusable(error),
        }
    }
}

fn unusable(error: Errno) -> ! {
    panic!("cannot lock the shared buffer: {}", std::io::Error::from_raw_os_error(error))
}

impl fmt::Display for BufferError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Closed => "the buffer is closed",
            Self::WouldBlock => "the buffer is not ready",
            Self::TimedOut => "the buffer was not ready in time",
        })
    }
}

impl core::error::Error for BufferError {}

/// A put that failed, and the item, which is the caller's again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PutError<T> {
    /// What was not put.
    pub item: T,
    /// Why not.
    pub reason: BufferError,
}

impl<T> fmt::Display for PutError<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.reason.fmt(out)
    }
}

impl<T: fmt::Debug> core::error::Error for PutError<T> {}

/// A first-in, first-out queue of up to `N` items, held inline, for any number of threads.
///
/// A waiter can starve if running threads keep taking its item or slot.
///
/// ```
/// use parkline::classic::BoundedBuffer;
///
/// let jobs = BoundedBuffer::<u32, 4>::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         (1..=100).for_each(|job| jobs.put(job).unwrap());
///         jobs.close();
///     });
///     assert_eq!(std::iter::from_fn(|| jobs.take().ok()).sum::<u32>(), 5050);
/// });
/// ```
#[repr(C)]
pub struct BoundedBuffer<T, const N: usize> {
    ring: Ring,
    slots: [UnsafeCell<MaybeUninit<T>>; N],
}

// SAFETY: the ring gives each slot to one thread at a time.
unsafe impl<T: Send, const N: usize> Sync for BoundedBuffer<T, N> {}

const FOR_EVER: Patience = Patience::Until(None, Cancel::Never);

fn within(timeout: Duration) -> Patience {
    Patience::Until(Some(Deadline::after(timeout)), Cancel::Never)
}

impl<T: Copy, const N: usize> BoundedBuffer<T, N> {
    /// An empty buffer to write into shared memory, which each process may map at any address.
    /// Items should then hold no pointers. A process killed in a put or take holds up no other.
    ///
    /// Its methods panic in a process that is denied the robust lists that its creator had.
    pub fn new_shared() -> Self {
        Self::on(Ring::shared(N))
    }
}

impl<T, const N: usize> BoundedBuffer<T, N> {
    /// An empty buffer for the threads of one process. `N` must not be 0.
    pub const fn new() -> Self {
        Self::on(Ring::private(N))
    }

    const fn on(ring: Ring) -> Self {
        const { assert!(N > 0 && N <= isize::MAX as usize / 2, "the capacity is out of range") };
        Self { ring, slots: [const { UnsafeCell::new(MaybeUninit::uninit()) }; N] }
    }

    fn put_with(&self, item: T, patience: Patience) -> Result<(), PutError<T>> {
        let mut item = Some(item);
        // SAFETY: the ring has given this thread the slot.
        let write =
            |slot: usize| unsafe { self.slots[slot].get().cast::<T>().write(item.take().unwrap()) };
        let result = self.ring.put(patience, write).map_err(BufferError::new);
        result.map_err(|reason| PutError { item: item.unwrap(), reason })
    }

    fn take_with(&self, patience: Patience) -> Result<T, BufferError> {
        let mut item = MaybeUninit::uninit();
        // SAFETY: the ring has given this thread the slot, which it will then count as empty.
        let read = |slot: usize| item = unsafe { self.slots[slot].get().read() };
        self.ring.take(patience, read).map_err(BufferError::new)?;
        // SAFETY: a put had filled the slot.
        Ok(unsafe { item.assume_init() })
    }

    /// Adds an item, waiting for a free slot.
    pub fn put(&self, item: T) -> Result<(), PutError<T>> {
        self.put_with(item, FOR_EVER)
    }

    /// Adds an item if a slot is free.
    pub fn try_put(&self, item: T) -> Result<(), PutError<T>> {
        self.put_with(item, Patience::None)
    }

    /// [`put`](Self::put), waiting for `timeout` at most.
    pub fn put_timeout(&self, item: T, timeout: Duration) -> Result<(), PutError<T>> {
        self.put_with(item, within(timeout))
    }

    /// Removes the oldest item, waiting for one.
    pub fn take(&self) -> Result<T, BufferError> {
        self.take_with(FOR_EVER)
    }

    /// Removes the oldest item if there is one.
    pub fn try_take(&self) -> Result<T, BufferError> {
        self.take_with(Patience::None)
    }

    /// [`take`](Self::take), waiting for `timeout` at most.
    pub fn take_timeout(&self, timeout: Duration) -> Result<T, BufferError> {
        self.take_with(within(timeout))
    }

    /// Makes every put fail, and every take once the buffer is empty, including those now waiting.
    pub fn close(&self) {
        self.ring.close().unwrap_or_else(|error| unusable(error));
    }

    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.ring.count()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T, const N: usize> Default for BoundedBuffer<T, N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const N: usize> Drop for BoundedBuffer<T, N> {
    fn drop(&mut self) {
        while core::mem::needs_drop::<T>() && self.try_take().is_ok() {}
    }
}

impl<T, const N: usize> fmt::Debug for BoundedBuffer<T, N> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("BoundedBuffer").field("len", &self.len()).field("capacity", &N).finish()
    }
}
