//! The folder of named objects, which outlasts every file in it, and so can carry locks that must too.

use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::call::{HERE, Identity, identity_at};
use super::file::File;
use super::path::Path;
use crate::sys::Errno;

/// A descriptor of the folder. It is never closed, as that would end the process's locks on it.
#[derive(Debug)]
pub struct Folder {
    identity: Identity,
    number: AtomicI32,
}

fn identity_now() -> Result<Identity, Errno> {
    // SAFETY: the path is a C string.
    unsafe { identity_at(HERE, Path::folder().address(), 0) }
}

impl Folder {
    /// The folder that the path leads to now. `known` has those that the process has met so far.
    pub fn find(known: &mut Vec<&'static Self>) -> Result<&'static Self, Errno> {
        let identity = identity_now()?;
        if !known.iter().any(|folder| folder.identity == identity) {
            known.push(Box::leak(Box::new(Self { identity, number: AtomicI32::new(-1) })));
        }
        known.iter().copied().find(|folder| folder.identity == identity).ok_or(libc::ENOENT)
    }

    pub fn device(&self) -> u64 {
        self.identity.0
    }

    /// The descriptor, which is opened again if the program has closed it.
    pub fn open(&self) -> Result<ManuallyDrop<File>, Errno> {
        // SAFETY: it is not closed, and only asked a question until it has been checked.
        let old = ManuallyDrop::new(unsafe { File::reclaim(self.number.load(Relaxed)) });
        if old.identity() == Ok(self.identity) {
            return Ok(old);
        }
        if identity_now()? != self.identity {
            return Err(libc::ENOENT);
        }
        let new = ManuallyDrop::new(File::open(&Path::folder(), libc::O_RDONLY, 0)?);
        self.number.store(new.descriptor(), Relaxed);
        Ok(new)
    }

    /// Which file `path` names, even after a `chroot`. `None` if the folder is out of reach.
    pub fn look_up(&self, path: &Path) -> Option<Result<Identity, Errno>> {
        let folder = self.open().ok()?.descriptor() as usize;
        // SAFETY: the name is a C string.
        Some(unsafe { identity_at(folder, path.address_in_folder(), libc::AT_SYMLINK_NOFOLLOW) })
    }
}
