//! Copies of the libraries in a private folder, as `HASH/NAME`.
//!
//! A copy appears by rename, so it is whole, and one that a program has mapped is never rewritten.
//! The hash only keeps versions apart: a copy is compared in full before each use.

use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hasher};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::{bail, ensure};
use nix::unistd::geteuid;

use super::{FILE_NAME, OVERRIDE, can_be_named, is_noexec};
use crate::output::escape;

/// Returns the path of a file that holds `library`, in the first folder that will do.
pub fn store(library: &[u8], name: &str) -> anyhow::Result<PathBuf> {
    let mut failures = String::new();
    for folder in folders() {
        match store_in(&folder, library, name) {
            Ok(path) => return Ok(path),
            Err(error) => failures += &format!("\n  {}: {error:#}", escape(folder)),
        }
    }
    bail!(
        "cannot unpack {name}:{failures}\n\
         Set XDG_CACHE_HOME to a folder of yours that can hold programs, or {OVERRIDE} to an \
         installed {FILE_NAME}."
    )
}

fn folders() -> impl Iterator<Item = PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let temporary = variable("TMPDIR").unwrap_or_else(|| "/tmp".into());
    let temporary = temporary.join(format!("parkline-{}", geteuid()));
    cache.map(|cache| cache.join("parkline")).into_iter().chain([temporary])
}

fn store_in(folder: &Path, library: &[u8], name: &str) -> anyhow::Result<PathBuf> {
    let folder = private_folder(folder)?;
    ensure!(!is_noexec(&folder), "its file system is mounted noexec");

    let mut hasher = DefaultHasher::new();
    hasher.write(library);
    let folder = folder.join(format!("{:016x}", hasher.finish()));
    let path = folder.join(name);
    if fs::read(&path).is_ok_and(|stored| stored == library) {
        return Ok(path);
    }
    create(&folder)?;
    let mut file = tempfile::NamedTempFile::new_in(&folder)?;
    file.write_all(library)?;
    file.persist(&path)?;
    Ok(path)
}

/// Creates `folder` if need be, and returns its real path once no other user could swap a library
/// in under it.
fn private_folder(folder: &Path) -> anyhow::Result<PathBuf> {
    const UNNAMEABLE: &str = "LD_PRELOAD cannot name a path with a space, a colon or a $";
    let user = geteuid().as_raw();
    ensure!(can_be_named(folder), UNNAMEABLE);
    // Checked before creating too: under sudo, HOME may still be the other user's.
    if let Some(existing) = folder.ancestors().find_map(|path| path.canonicalize().ok()) {
        check_ancestors(&existing, user)?;
    }
    create(folder)?;
    let real = folder.canonicalize()?;
    ensure!(can_be_named(&real), UNNAMEABLE);
    check_ancestors(&real, user)?;
    let status = fs::symlink_metadata(&real)?;
    ensure!(status.uid() == user, "it belongs to another user");
    ensure!(status.mode() & 0o022 == 0, "other users can write to it");
    Ok(real)
}

fn check_ancestors(path: &Path, user: u32) -> anyhow::Result<()> {
    // In a user namespace, root's folders show under another id.
    let root = fs::metadata("/")?.uid();
    for ancestor in path.ancestors() {
        let status = fs::symlink_metadata(ancestor)?;
        let name = escape(ancestor);
        ensure!([user, root, 0].contains(&status.uid()), "{name} belongs to another user");
        // Many systems give each user a group of their own, and a umask that lets it write.
        let is_own_group = status.gid() == user || status.gid() == 0;
        let strangers = if is_own_group { libc::S_IWOTH } else { libc::S_IWOTH | libc::S_IWGRP };
        let is_open = status.mode() & strangers != 0 && status.mode() & libc::S_ISVTX == 0;
        ensure!(!is_open, "other users can write to {name}");
    }
    Ok(())
}

fn create(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}
