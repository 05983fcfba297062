//! The priority ceiling, around the protocol of `word`.
//!
//! - A thread runs at the ceiling from before it takes the word until after it has released it,
//!   but sleeps at its own priority.
//! - `ceiling` changes only while the word is held. A locker reads it before it has the word, so it
//!   looks again afterwards. If it may not run at the new one, it passes the word on.

use core::ffi::c_int;

use super::{KernelMutex, Wait};
use crate::arch::Ordering::Relaxed;
use crate::raw::posix_mutex::{PROTECT, RECURSIVE};
use crate::sys::{Errno, ceiling};

impl KernelMutex {
    /// On success, the caller has the word and has entered the current ceiling.
    pub(super) fn take_at_ceiling(&self, wait: Wait) -> Result<(), Errno> {
        let raised = self.ceiling.load(Relaxed);
        ceiling::enter(raised)?;
        let mut result = self.take_usable(wait, Some(raised));
        if result.is_ok() {
            let current = self.ceiling.load(Relaxed);
            if current == raised {
                return Ok(());
            }
            result = ceiling::enter(current).inspect_err(|_| self.release());
        }
        ceiling::leave(raised);
        result
    }

    /// Fails with `EINVAL` if it has none.
    pub fn ceiling(&self) -> Result<u32, Errno> {
        if self.is(PROTECT) { Ok(self.ceiling.load(Relaxed)) } else { Err(libc::EINVAL) }
    }

    /// Changes the ceiling while holding the mutex, and returns the old one. News of a dead holder
    /// is left for the next locker.
    pub fn set_ceiling(&self, new: c_int) -> Result<u32, Errno> {
        let new = self.ceiling().and(ceiling::checked(new))?;
        self.enter_home(Ok(None))?;
        if !self.is_mine() {
            self.take_usable(Ok(None), None)?;
            let old = self.ceiling.swap(new, Relaxed);
            self.release();
            return Ok(old);
        }
        if !self.has_type(RECURSIVE) {
            return Err(libc::EDEADLK);
        }
        ceiling::enter(new)?;
        let old = self.ceiling.swap(new, Relaxed);
        ceiling::leave(old);
        Ok(old)
    }
}
