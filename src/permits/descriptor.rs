//! A handle's descriptor, which the program may close or reuse at any time between calls.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI32};

use crate::sys::Errno;
use crate::sys::shm::{self, File, Identity, LockOwner, Path};

/// Holds no lock, so a child may share it. Read-only, in case it took the place of a closed
/// standard output.
#[derive(Debug)]
pub(super) struct Descriptor {
    number: AtomicI32,
    pub identity: Identity,
    pub path: Path,
    /// Whether the last attempt to replace it failed.
    is_lost: AtomicBool,
}

impl Descriptor {
    pub fn new(file: &File, path: Path) -> Result<Self, Errno> {
        let identity = file.identity()?;
        let number = ManuallyDrop::new(file.reopen(&path)?).descriptor().into();
        Ok(Self { number, identity, path, is_lost: false.into() })
    }

    /// Whatever has the descriptor's number now.
    fn unchecked(&self) -> ManuallyDrop<File> {
        // SAFETY: it is not closed, and only asked questions until it has been checked.
        ManuallyDrop::new(unsafe { File::reclaim(self.number.load(Relaxed)) })
    }

    fn is_ours(&self, file: &File) -> bool {
        file.identity() == Ok(self.identity)
    }

    /// The file, opened again by name if need be. `EBADF` if that fails.
    pub fn checked(&self) -> Result<ManuallyDrop<File>, Errno> {
        let old = self.unchecked();
        if self.is_ours(&old) {
            return Ok(old);
        }
        let new = File::open_to_read(&self.path, self.identity);
        self.is_lost.store(new.is_err(), Relaxed);
        let new = new.map_err(|_| libc::EBADF)?;
        match self.number.compare_exchange(old.descriptor(), new.descriptor(), Relaxed, Relaxed) {
            Err(newer) if newer != new.descriptor() => Ok(self.unchecked()),
            _ => Ok(ManuallyDrop::new(new)),
        }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    /// A description of the file that nobody else has.
    pub fn reopen(&self) -> Result<File, Errno> {
        self.checked()?.reopen(&self.path)
    }

    pub fn byte_lock(&self, offset: u64) -> Result<Option<LockOwner>, Errno> {
        // A damaged word may be no offset at all.
        let Ok(offset) = i64::try_from(offset) else { return Ok(None) };
        // Some other file has none of the locks, and must not pass for proof of death.
        match self.unchecked().byte_lock(offset) {
            Ok(Some(owner)) => Ok(Some(owner)),
            _ => self.checked()?.byte_lock(offset),
        }
    }

    pub fn is_byte_locked(&self, offset: u64) -> Result<bool, Errno> {
        self.byte_lock(offset).map(|owner| owner.is_some())
    }

    /// Locks a byte for the process, through `exec` too. The calling process must not use the descriptor again.
    pub fn trade_for_process_lock(&self, offset: u64) -> Result<(), Errno> {
        let lasting = ManuallyDrop::into_inner(self.unchecked()).into_lasting()?;
        lasting.lock_for_process(offset as i64..offset as i64 + 1)
    }

    /// Whether the name stands for this file, or `None` if it stands for nothing.
    pub fn has_the_name(&self) -> Option<bool> {
        shm::identity(&self.path).ok().map(|identity| identity == self.identity)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let file = self.unchecked();
        if self.is_ours(&file) {
            drop(ManuallyDrop::into_inner(file));
        }
    }
}
