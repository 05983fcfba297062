//! The process-shared condition variable, which no death or stop can wedge.
//!
//! | `word` | Meaning |
//! |---|---|
//! | even | Nobody has begun to wait since the last signal. |
//! | odd | Somebody may be waiting. Wrongly odd costs one system call. |
//!
//! - A waiter makes the word odd, unlocks the mutex and sleeps on that value. It never touches the
//!   object again, so it has nothing to clean up, and destroying waits for nobody.
//! - A signal adds one and wakes *every* sleeper, in one system call. So no waiter holds a wake-up
//!   that another needs, and a signaller is never half done.
//! - The word may wrap. A waiter misses a signal only if it stalls before its sleep for an exact
//!   multiple of 2^31 of them.
//!
//! Nobody starves here; the mutex decides who goes first.

use super::condvar::WaitMutex;
use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Clock, Deadline};
use crate::sys::futex::{Futex, Scope, Wake};

const WAITERS: u32 = 1;

#[derive(Debug)]
#[repr(C)]
pub struct SharedCondvar {
    word: AtomicU32,
    clock: libc::clockid_t,
}

impl SharedCondvar {
    /// The word starts from the time, so that a slow waiter of an earlier condvar at this address
    /// does not find its value again.
    pub fn new(clock: Clock) -> Self {
        Self { word: AtomicU32::new((clock::now() as u32) << 1), clock: clock.id() }
    }

    /// A condvar one signal before its word wraps.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { word: AtomicU32::new(!WAITERS), clock: libc::CLOCK_REALTIME }
    }

    pub fn clock_id(&self) -> libc::clockid_t {
        self.clock
    }

    /// Unlocks `mutex`, waits, and relocks it, also before a cancelled thread's handlers run.
    /// Fails with `ETIMEDOUT` or with the mutex's error. It may return without a signal.
    pub fn wait(
        &self,
        mutex: &impl WaitMutex,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<(), Errno> {
        cancel.test();
        let futex = Futex::new(&self.word, Scope::Shared);
        // The mutex orders this before any signal that must reach us.
        let seen = self.word.fetch_or(WAITERS, Relaxed) | WAITERS;
        mutex.unlock()?;
        let cancelled = || {
            let _ = mutex.relock();
        };
        let result = cancel.guard(&cancelled, || {
            loop {
                match futex.wait_or_cancel(seen, deadline, cancel) {
                    Wake::Interrupted => {}
                    Wake::TimedOut => break Err(libc::ETIMEDOUT),
                    _ => break Ok(()),
                }
            }
        });
        mutex.relock().and(result)
    }

    /// Releases every waiter. It serves for a signal too.
    #[inline]
    pub fn broadcast(&self) {
        if self.word.load(Relaxed) & WAITERS != 0 {
            Futex::new(&self.word, Scope::Shared).increment_and_wake_all();
        }
    }
}
