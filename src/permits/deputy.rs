//! Lets other processes keep a holder alive. `parkline sem run` rests on it.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Relaxed, Release};
use std::os::fd::{FromRawFd, OwnedFd};

use super::Error;
use super::host::{Holder, Host};
use super::layout::Note;
use super::pool::Grant;
use super::presence::Presence;
use crate::sys::shm::pid::StampedPid;

/// Two ways for a child to keep a permit held after its parent has been killed.
#[derive(Debug)]
pub struct Deputy<'a> {
    presence: &'a Presence,
    holder: Holder,
    permits: &'a [Grant],
}

impl<'a> Deputy<'a> {
    pub(super) fn new(presence: &'a Presence, holder: Holder, permits: &'a [Grant]) -> Self {
        let deputy = Self { presence, holder, permits };
        for note in deputy.notes() {
            note.deputy.store(0, Relaxed);
            // Release pairs with the acquire in `Presence::deputy`.
            note.deputy_of.store(holder.0, Release);
        }
        deputy
    }

    fn notes(&self) -> impl Iterator<Item = &Note> {
        self.permits.iter().map(|grant| &self.presence.mapped.notes()[grant.index as usize])
    }

    /// Has the permits count in the name's later files for as long as the calling child runs.
    pub fn mark(&self) {
        self.permits.iter().for_each(|grant| self.presence.mark(grant.index));
    }

    /// A read-only descriptor that keeps the holder alive for as long as any process has it.
    pub fn second_lock(&self) -> Result<OwnedFd, Error> {
        let file = self.presence.descriptor.reopen().map_err(Error::os)?;
        file.lock_byte(self.holder.0 as i64).map_err(Error::os)?;
        // SAFETY: the file gives the descriptor up.
        Ok(unsafe { OwnedFd::from_raw_fd(ManuallyDrop::new(file).descriptor()) })
    }

    /// Keeps the permit held until the calling process ends. That lasts through `exec`, and does not
    /// pass to children. The holder must be alive until it returns.
    ///
    /// The process gets a lock of its own, through a read-only descriptor. If it closes that, its id
    /// still counts, but only in the holder's PID namespace.
    ///
    /// # Safety
    /// The caller must be a child of the holder that will call `exec` or `_exit`, and not use the
    /// handle again: this closes the child's copies of the handle's descriptors.
    pub unsafe fn stand_in(&self) {
        let own = StampedPid::current().word();
        for note in self.notes() {
            // The holder's lock outlasts this store, and the kernel orders the lock's end before a
            // look that finds it gone.
            note.deputy.store(own, Relaxed);
        }
        // Out of descriptors or locks, the id and the second lock still serve.
        let _ = self.presence.descriptor.trade_for_process_lock(self.holder.0);
        let _ = self.presence.mark_for_good(self.permits.iter().map(|grant| grant.index));
    }

    /// Whether a deputy's id counts for all who have used the file so far.
    pub fn is_recognized(&self) -> bool {
        self.presence.has_one_namespace()
    }
}
