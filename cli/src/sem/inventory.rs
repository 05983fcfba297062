//! The semaphores and permits that exist on this machine.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use parkline::permits;
use parkline::raw::named_semaphore;
use parkline::sys::shm::{FOLDER, Path};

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

    pub fn mode(&self) -> u32 {
        self.metadata.mode() & 0o777
    }

    /// Whether the caller is its owner, or root.
    pub fn is_ours(&self) -> bool {
        [0, self.metadata.uid()].contains(&nix::unistd::geteuid().as_raw())
    }
}
