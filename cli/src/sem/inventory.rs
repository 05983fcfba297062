//! The semaphores and permits that exist on this machine.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use parkline::permits::{self, Permits};
use parkline::raw::named_semaphore;
use parkline::sys::shm::{FOLDER, Path};
use serde::Serialize;

use super::posix;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Permits,
    Posix,
}

impl Kind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Permits => permits::PREFIX,
            Self::Posix => named_semaphore::PREFIX,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Permits => "permits",
            Self::Posix => "posix",
        }
    }
}

/// A file that is named like a semaphore, whatever it holds.
pub struct Entry {
    pub kind: Kind,
    pub name: OsString,
    pub path: PathBuf,
    /// Of the file itself, even if it is a symbolic link.
    pub metadata: Metadata,
}

/// What a sound file holds.
pub struct Contents {
    pub value: u32,
    pub waiters: u32,
    /// Known for owned permits only.
    pub permits: Option<u32>,
    pub holders: Option<Vec<Holder>>,
}

#[derive(Serialize)]
pub struct Holder {
    index: u32,
    pub pid: u32,
}

impl Entry {
    pub fn find(kind: Kind, name: &OsStr) -> Option<Self> {
        let path = Path::new(kind.prefix(), name.as_bytes()).ok()?;
        let path = PathBuf::from(OsStr::from_bytes(path.as_bytes()));
        Some(Self { kind, name: name.into(), metadata: path.symlink_metadata().ok()?, path })
    }

    /// Every entry, by name.
    pub fn all() -> Result<Vec<Self>> {
        let files = fs::read_dir(FOLDER).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let mut entries = Vec::new();
        for file in files.with_context(|| format!("cannot read {FOLDER}"))? {
            let file = file.file_name();
            entries.extend([Kind::Permits, Kind::Posix].into_iter().filter_map(|kind| {
                let name = file.as_bytes().strip_prefix(kind.prefix().as_bytes())?;
                Self::find(kind, OsStr::from_bytes(name))
            }));
        }
        entries.sort_by(|a, b| (&a.name, a.kind).cmp(&(&b.name, b.kind)));
        Ok(entries)
    }

    pub fn inspect(&self) -> Result<Contents> {
        if self.kind == Kind::Posix {
            let semaphore = posix::Opened::new(&self.name)?;
            let (value, waiters) = (semaphore.value(), semaphore.sleepers());
            return Ok(Contents { value, waiters, permits: None, holders: None });
        }
        let permits = Permits::open(super::plain_name(&self.name)?)?;
        let status = permits.status()?;
        let holders = status.held.iter().map(|held| Holder { index: held.index, pid: held.pid });
        Ok(Contents {
            value: status.available,
            waiters: status.waiters,
            permits: Some(permits.count()),
            holders: Some(holders.collect()),
        })
    }
}
