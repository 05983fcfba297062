//! Proof that a file is not in use.
//!
//! The kernel grants a write lease only if no other descriptor or mapping of the file exists, in any
//! process of any user or namespace, and a read lease only if none of them is writable. While a lease
//! lasts, it holds up the opens that would have prevented it. parkline's own opens then notice a file
//! that was removed meanwhile, and start again.

use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::{fmt, io};

use nix::errno::Errno;
use nix::sys::signal::{self, SigHandler, Signal};

use super::inventory::Entry;

/// Why a file stays.
pub enum Obstacle {
    InUse,
    /// Whether it is in use cannot be told, for this reason.
    Unsure(String),
    CannotRemove(io::Error),
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::InUse => out.write_str("it is in use: a process has it open"),
            Self::Unsure(reason) => write!(out, "cannot tell whether it is in use: {reason}"),
            Self::CannotRemove(error) => write!(out, "cannot remove it: {error}"),
        }
    }
}

impl From<io::Error> for Obstacle {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock => Self::InUse,
            io::ErrorKind::PermissionDenied => {
                Self::Unsure("permission denied; only its owner or root can check".into())
            }
            _ => Self::Unsure(error.to_string()),
        }
    }
}

/// Held until dropped. Openers wait for that, so print nothing meanwhile.
pub struct Lease<'a> {
    file: File,
    entry: &'a Entry,
    kind: i32,
}

impl<'a> Lease<'a> {
    /// Proves that no process has the file open.
    pub fn on_unopened(entry: &'a Entry) -> Result<Self, Obstacle> {
        Self::take(entry, libc::F_WRLCK)
    }

    /// Proves that no process holds a permit of the file or can take one. Every handle has a writable
    /// mapping, and a job's command has a lock. What a job leaves running has neither.
    pub fn on_unused_permits(entry: &'a Entry) -> Result<Self, Obstacle> {
        let lease = Self::take(entry, libc::F_RDLCK)?;
        let (l_type, l_whence) = (libc::F_WRLCK as i16, libc::SEEK_SET as i16);
        let mut anywhere = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
        // SAFETY: the command takes a writable `flock`.
        let result =
            unsafe { libc::fcntl(lease.file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut anywhere) };
        Errno::result(result).map_err(io::Error::from)?;
        if i32::from(anywhere.l_type) == libc::F_UNLCK { Ok(lease) } else { Err(Obstacle::InUse) }
    }

    fn take(entry: &'a Entry, kind: i32) -> Result<Self, Obstacle> {
        if !entry.metadata.is_file() {
            return Err(Obstacle::Unsure("it is not a regular file".into()));
        }
        // The kernel announces an opener with SIGIO, which would end this process.
        // SAFETY: ignoring a signal runs no code.
        unsafe { signal::signal(Signal::SIGIO, SigHandler::SigIgn) }.map_err(io::Error::from)?;
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(&entry.path)?;
        let lease = Self { file, entry, kind };
        lease.request(libc::F_SETLEASE, kind)?;
        Ok(lease)
    }

    /// Fails if someone has come to open the file, or it has been replaced.
    fn confirm(&self) -> Result<(), Obstacle> {
        let identity = |file: &Metadata| (file.dev(), file.ino());
        let files = [self.file.metadata()?, self.entry.path.symlink_metadata()?];
        if files.iter().any(|file| identity(file) != identity(&self.entry.metadata)) {
            return Err(Obstacle::Unsure("it has just been replaced".into()));
        }
        if self.request(libc::F_GETLEASE, 0)? != self.kind {
            return Err(Obstacle::InUse);
        }
        Ok(())
    }

    pub fn remove(self) -> Result<(), Obstacle> {
        self.confirm()?;
        fs::remove_file(&self.entry.path).map_err(Obstacle::CannotRemove)
    }

    fn request(&self, command: i32, argument: i32) -> io::Result<i32> {
        // SAFETY: the lease commands take no pointer.
        Ok(Errno::result(unsafe { libc::fcntl(self.file.as_raw_fd(), command, argument) })?)
    }
}
