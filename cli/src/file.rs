//! Questions about files that the user named, and that may be of any kind.

use std::fs::File;
use std::path::Path;

use nix::sys::statvfs::{FsFlags, statvfs};

/// Opens a regular file. Opening a pipe could block.
pub fn open_regular(path: &Path) -> Option<File> {
    path.is_file().then(|| File::open(path).ok())?
}

/// Whether the file system that holds `path` is mounted with `flag`.
pub fn is_mounted(path: &Path, flag: FsFlags) -> bool {
    statvfs(path).is_ok_and(|mount| mount.flags().contains(flag))
}
