//! Keeps a shared robust mutex to one PID namespace at a time.
//!
//! When a thread dies in the middle of locking or unlocking, the kernel takes it for the holder if
//! the lock word has its id. A thread of another namespace may have the same id.
//!
//! | Bits | Meaning |
//! |---|---|
//! | `NAMESPACE` | The namespace whose threads may lock the mutex, or 0 before the first has. |
//! | the rest | When a thread of another one asked to move in, or 0. Each local lock clears it. |
//!
//! A restarted container has a new namespace, and nothing tells that the old one has ended. So the
//! mutex moves once it has lain free and unused for [`NOTICE`].

use super::word::{Wait, Word};
use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::clock::{self, Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Scope};
use crate::sys::{Errno, pid_namespace};

const NAMESPACE: u32 = (1 << ASKED_SHIFT) - 1;
const ASKED_SHIFT: u32 = 20;
/// The time of asking counts in units of 34 ms, and wraps after two minutes.
const TICK_SHIFT: u32 = 25;

const NOTICE: Nanos = 500 * MILLISECOND;
/// How often a thread looks while its notice runs.
const NAP: Nanos = 50 * MILLISECOND;

/// The time, in the upper bits. It is never 0.
fn timestamp() -> u32 {
    ((clock::now() >> TICK_SHIFT) as u32 | 1) << ASKED_SHIFT
}

fn age(home: u32) -> Nanos {
    Nanos::from(timestamp().wrapping_sub(home & !NAMESPACE) >> ASKED_SHIFT) << TICK_SHIFT
}

/// The kernel numbers the namespaces that exist at one time densely, so the low bits tell them apart.
fn ours() -> Option<u32> {
    pid_namespace::id().map(|id| (id & NAMESPACE).max(1))
}

#[derive(Clone, Copy)]
pub(super) struct Home<'a>(pub(super) &'a AtomicU32);

impl Home<'_> {
    /// Fails with `ENOTSUP` if the mutex has moved away, as it may while a waiter is stopped.
    #[inline]
    pub(super) fn confirm(self) -> Result<(), Errno> {
        let Some(ours) = ours() else { return Ok(()) };
        let stay = |home| (home != ours && home & NAMESPACE == ours).then_some(ours);
        match self.0.fetch_update(Relaxed, Relaxed, stay) {
            Err(home) if home != ours => Err(libc::ENOTSUP),
            _ => Ok(()),
        }
    }

    /// Makes the caller's namespace the home. Fails with `ENOTSUP` if another is using the mutex.
    #[inline]
    pub(super) fn enter(self, word: &Word, wait: Wait) -> Result<(), Errno> {
        match ours() {
            Some(ours) if self.0.load(Relaxed) != ours => self.move_in(ours, word, wait),
            _ => Ok(()),
        }
    }

    #[cold]
    fn move_in(self, ours: u32, word: &Word, wait: Wait) -> Result<(), Errno> {
        let mut has_asked = false;
        loop {
            let home = self.0.load(Relaxed);
            let is_asked = home & !NAMESPACE != 0;
            let (next, outcome) = match home & NAMESPACE {
                namespace if namespace == 0 || namespace == ours => (ours, Some(Ok(()))),
                _ if word.holder() != 0 || has_asked && !is_asked => {
                    (home & NAMESPACE, Some(Err(libc::ENOTSUP)))
                }
                _ if !is_asked => (home | timestamp(), None),
                _ if age(home) >= NOTICE => (ours, Some(Ok(()))),
                _ => (home, None),
            };
            // It also fails if the holder that we saw is of our namespace, and has just moved in.
            if self.0.compare_exchange(home, next, Relaxed, Relaxed).is_err() {
                continue;
            }
            if let Some(outcome) = outcome {
                return outcome;
            }
            has_asked = true;
            let left = wait?.map_or(NAP, Deadline::remaining);
            if left == 0 {
                return Err(libc::ETIMEDOUT);
            }
            Futex::new(self.0, Scope::Shared).nap(next, left.min(NAP));
        }
    }
}
