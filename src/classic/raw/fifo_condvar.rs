//! The Rust API's condition variable: a [`WaitQueue`] beside a mutex.
//!
//! A notification takes waiters off the queue, oldest first, and only those return, unless they time
//! out. POSIX's condvar lets the kernel choose by priority instead, and so cannot be this exact.

use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::raw::mutex::Mutex;
use crate::raw::wait_queue::WaitQueue;
use crate::sys::cancel::Cancel;
use crate::sys::clock::Deadline;

#[derive(Default)]
pub struct FifoCondvar {
    queue: WaitQueue,
    /// 0 only if the queue is empty. It changes under the queue's lock.
    is_awaited: AtomicU32,
}

impl FifoCondvar {
    const_fn! {
        pub fn new() -> Self {
            Self { queue: WaitQueue::new(), is_awaited: AtomicU32::new(0) }
        }
    }

    /// Unlocks `mutex`, waits, and relocks it. False if the deadline came before a notification.
    pub fn wait(&self, mutex: &Mutex, deadline: Option<Deadline>) -> bool {
        let queue = self.queue.lock();
        self.is_awaited.store(1, Relaxed);
        let is_notified = queue.wait(|| mutex.unlock(), deadline, Cancel::Never, |_| ());
        mutex.lock();
        is_notified
    }

    /// Releases up to `count` waiters, and returns how many there were.
    #[inline]
    pub fn notify(&self, count: usize) -> usize {
        // The mutex orders a waiter's store before any notification that must reach it.
        if self.is_awaited.load(Relaxed) == 0 { 0 } else { self.release(count) }
    }

    #[inline(never)]
    fn release(&self, count: usize) -> usize {
        let mut released = 0;
        let note = |taken| {
            released = taken;
            self.is_awaited.store((taken == count).into(), Relaxed);
        };
        self.queue.lock().claim(count, note).grant();
        released
    }
}
