//! Whether running a file would put the loader in secure-execution mode, where it ignores
//! `LD_PRELOAD`. That depends on who runs it: a setuid-root program is ordinary for root.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::NixPath;
use nix::sys::statvfs::FsFlags;
use nix::unistd::{getgid, getuid};
use parkline::sys::sandbox::Confinement;

use super::reason::Reason;
use crate::file::is_mounted;

pub fn check(path: &Path) -> Option<Reason> {
    let file = path.metadata().ok()?;
    if is_mounted(path, FsFlags::ST_NOSUID) {
        return None;
    }
    let may_gain = !Confinement::read().no_new_privs;
    let has = |bits| file.mode() & bits == bits;
    if may_gain && has(libc::S_ISUID) && file.uid() != getuid().as_raw() {
        Some(Reason::Setuid)
    } else if may_gain && has(libc::S_ISGID | libc::S_IXGRP) && file.gid() != getgid().as_raw() {
        Some(Reason::Setgid)
    } else if !getuid().is_root() && raises_capabilities(path, may_gain) {
        Some(Reason::Capabilities)
    } else {
        None
    }
}

fn raises_capabilities(path: &Path, may_gain: bool) -> bool {
    const EFFECTIVE: u32 = 1;
    // The kernel's `vfs_ns_cap_data`. It stays zero if the file has no capabilities.
    let mut words = [0u32; 6];
    // SAFETY: both names are C strings, and the size is the buffer's.
    let _ = path.with_nix_path(|path| unsafe {
        let name = c"security.capability";
        libc::getxattr(path.as_ptr(), name.as_ptr(), words.as_mut_ptr().cast(), size_of_val(&words))
    });
    let [flags, permitted_low, _, permitted_high, ..] = words.map(u32::from_le);
    flags & EFFECTIVE != 0 || (may_gain && permitted_low | permitted_high != 0)
}
