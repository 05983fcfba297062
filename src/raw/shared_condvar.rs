//! The process-shared condition variable: an [`EventCount`] with POSIX's mutex and clock.
//!
//! Nobody starves here but behind higher real-time priorities; the mutex decides who goes first.

use super::condvar::WaitMutex;
use super::event_count::EventCount;
use crate::arch::AtomicU32;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Clock, Deadline};
use crate::sys::futex::Scope;

#[derive(Debug)]
#[repr(C)]
pub struct SharedCondvar {
    events: EventCount,
    clock: libc::clockid_t,
    census: AtomicU32,
}

impl SharedCondvar {
    /// The count starts from the time, so that a slow waiter of an earlier condvar at this address
    /// does not find its value again.
    pub fn new(clock: Clock) -> Self {
        let events = EventCount::new(clock::now() as u32);
        Self { events, clock: clock.id(), census: AtomicU32::new(0) }
    }

    /// A condvar one signal before its count wraps.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { events: EventCount::new(u32::MAX), ..Self::new(Clock::Realtime) }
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
        let waiter = self.events.prepare(Scope::Shared, &self.census);
        mutex.unlock()?;
        let result = cancel.guard(&|| _ = mutex.relock(), || waiter.sleep(deadline, cancel));
        // Without the mutex, the caller cannot act on a signal.
        let relocked = mutex.relock();
        if relocked.is_err_and(|error| error != libc::EOWNERDEAD) {
            waiter.pass_on();
        }
        relocked.and(result)
    }

    #[inline]
    pub fn signal(&self) {
        self.events.signal(Scope::Shared, &self.census).send();
    }

    #[inline]
    pub fn broadcast(&self) {
        self.events.broadcast(Scope::Shared);
    }
}
