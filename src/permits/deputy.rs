//! Lets other processes keep a holder alive. `parkline sem run` rests on it.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Relaxed, Release};
use std::os::fd::{FromRawFd, OwnedFd};

use super::Error;
use super::layout::Note;
use super::pool::Holder;
use super::presence::Presence;
use crate::sys::shm::peer::Peer;

/// Two ways for a child to keep a permit held after its parent has been killed.
#[derive(Debug)]
pub struct Deputy<'a> {
    presence: &'a Presence,
    holder: Holder,
    /// A file of version 1 has none.
    note: Option<&'a Note>,
}

impl<'a> Deputy<'a> {
    pub(super) fn new(presence: &'a Presence, holder: Holder, permit: u32) -> Self {
        let note = presence.mapped.notes().get(permit as usize).inspect(|note| {
            note.deputy.store(0, Relaxed);
            // Release pairs with the acquire in `Presence::deputy`.
            note.deputy_of.store(holder.0, Release);
        });
        Self { presence, holder, note }
    }

    /// A read-only descriptor that keeps the holder alive for as long as any process has it.
    pub fn second_lock(&self) -> Result<OwnedFd, Error> {
        let file = self.presence.descriptor.reopen().map_err(Error::os)?;
        file.lock_byte(self.holder.0 as i64).map_err(Error::os)?;
        // SAFETY: the file gives the descriptor up.
        Ok(unsafe { OwnedFd::from_raw_fd(ManuallyDrop::new(file).descriptor()) })
    }

    /// Keeps the permit held until the calling process ends. That lasts through `exec`, leaves no
    /// descriptor behind, and does not pass to children. The holder must be alive until it returns.
    /// It counts only in the holder's PID namespace, and not in a file of version 1.
    pub fn stand_in(&self) {
        if let Some(note) = self.note {
            // The holder's lock outlasts this store, and the kernel orders the lock's end before a
            // look that finds it gone.
            note.deputy.store(Peer::current().word(), Relaxed);
        }
    }

    /// Whether [`stand_in`](Self::stand_in) counts for all who have used the file so far.
    pub fn is_recognized(&self) -> bool {
        self.presence.has_one_namespace()
    }
}
