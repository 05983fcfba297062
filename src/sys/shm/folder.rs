//! The folder of named objects, which outlasts every file in it, and so can carry locks that must too.

use core::ffi::CStr;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::call::{HERE, Identity, call, identity_at};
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

    /// Lists the folder without a second descriptor. Listings at the same time may each miss names.
    pub fn each_name(&self, mut visit: impl FnMut(&CStr)) {
        /// Of a `linux_dirent64`'s length and name.
        const LENGTH_AT: usize = 16;
        const NAME_AT: usize = 19;
        let (Ok(folder), mut bytes) = (self.open(), [0u8; 4096]) else { return };
        let folder = folder.descriptor() as usize;
        // SAFETY: the call takes no pointer.
        let _ = unsafe { call(libc::SYS_lseek, [folder, 0, libc::SEEK_SET as usize]) };
        // SAFETY: the kernel writes within the buffer.
        while let Ok(size @ 1..) = unsafe {
            call(libc::SYS_getdents64, [folder, bytes.as_mut_ptr() as usize, bytes.len()])
        } {
            let mut rest = &bytes[..size];
            while !rest.is_empty() {
                CStr::from_bytes_until_nul(&rest[NAME_AT..]).into_iter().for_each(&mut visit);
                rest = &rest[u16::from_ne_bytes([rest[LENGTH_AT], rest[LENGTH_AT + 1]]).into()..];
            }
        }
    }

    /// Which file `path` names, even after a `chroot`. `None` if the folder is out of reach.
    pub fn look_up(&self, path: &Path) -> Option<Result<Identity, Errno>> {
        let folder = self.open().ok()?.descriptor() as usize;
        // SAFETY: the name is a C string.
        Some(unsafe { identity_at(folder, path.address_in_folder(), libc::AT_SYMLINK_NOFOLLOW) })
    }
}
