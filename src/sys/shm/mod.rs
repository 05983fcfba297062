//! Named files in shared memory.
//!
//! What named semaphores use here is raw system calls. None of that allocates, sets `errno` or is a
//! cancellation point, or reaches an `open` or `mmap` that another preloaded library has replaced.
//!
//! A pruner is `parkline sem prune`. It takes a lease on an unused file, which holds up any `open`,
//! and then removes it.

mod call;
mod close_watch;
mod file;
mod folder;
mod path;
pub mod pid;
mod truncation;

pub use call::{Identity, call};
pub use close_watch::CloseWatch;
pub use file::{File, Lock, LockOwner, Mapping};
pub use folder::Folder;
pub use path::{FOLDER, MAX_FILE_NAME, Path};
pub use truncation::Guarded;

use self::call::{HERE, identity_at};
use super::Errno;
use super::clock::now;
use super::thread::kernel_id;
use crate::arch;

/// How to make a file that is not there.
#[derive(Clone, Copy, Debug)]
pub struct Creation {
    /// Its permissions, less the umask.
    pub mode: libc::mode_t,
    /// Whether to fail with `EEXIST` if it is there.
    pub exclusive: bool,
    /// Its group, if not the caller's own.
    pub group: Option<libc::gid_t>,
}

impl Creation {
    /// For the caller alone, unless the file is there.
    pub const fn private() -> Self {
        Self { mode: 0o600, exclusive: false, group: None }
    }

    /// The meaning of `O_CREAT` and `O_EXCL` in `flags`.
    pub fn from_flags(flags: libc::c_int, mode: libc::mode_t) -> Option<Self> {
        (flags & libc::O_CREAT != 0).then_some(Self {
            mode,
            exclusive: flags & libc::O_EXCL != 0,
            group: None,
        })
    }
}

/// Opens the regular file at `path` for reading and writing.
/// Fails with `ELOOP` for a symbolic link, and `EINVAL` for any other kind of file.
pub fn open(path: &Path) -> Result<File, Errno> {
    let file = match File::open(path, libc::O_RDWR | libc::O_NOFOLLOW, 0) {
        Err(libc::EISDIR | libc::ENXIO) => return Err(libc::EINVAL),
        other => other?,
    };
    match file.status()? {
        status if status.st_mode & libc::S_IFMT != libc::S_IFREG => Err(libc::EINVAL),
        // A pruner's lease held up the call above, and the pruner has removed the file since.
        status if status.st_nlink == 0 => Err(libc::ENOENT),
        _ => Ok(file),
    }
}

/// Which file `path` names. A symbolic link at its end is not followed.
pub fn identity(path: &Path) -> Result<Identity, Errno> {
    // SAFETY: the path is a C string.
    unsafe { identity_at(HERE, path.address(), libc::AT_SYMLINK_NOFOLLOW) }
}

/// Gives memory to the page of a mapped file that holds `word`. False where a store would raise
/// `SIGBUS`, as in a full file system.
pub fn populate(word: &arch::AtomicU64) -> bool {
    // The kernel ORs the word with 0, which is a write that can fail and changes nothing.
    let nothing = libc::FUTEX_OP(libc::FUTEX_OP_OR, 0, libc::FUTEX_OP_CMP_EQ, 0) as usize;
    let word = core::ptr::from_ref(word) as usize;
    // SAFETY: the operation is atomic, and nobody sleeps on the word.
    unsafe { call(libc::SYS_futex, [word, libc::FUTEX_WAKE_OP as usize, 0, 0, word, nothing]) }
        .is_ok()
}

/// Opens or makes the file at `path`, and returns it with what `adopt` made of it.
/// A new file gets its name only after `fill` and `adopt` have succeeded.
pub fn obtain<T, E>(
    path: &Path,
    creation: Option<Creation>,
    fill: impl Fn(&File) -> Result<(), E>,
    adopt: impl Fn(&File) -> Result<T, E>,
    failure: impl Fn(Errno) -> E,
) -> Result<(File, T), E> {
    let mut nameless = true;
    loop {
        if !creation.is_some_and(|creation| creation.exclusive) {
            match open(path) {
                Ok(file) => return adopt(&file).map(|adopted| (file, adopted)),
                Err(libc::ENOENT) => {}
                Err(error) => return Err(failure(error)),
            }
        }
        let Creation { mode, exclusive, group } = creation.ok_or_else(|| failure(libc::ENOENT))?;
        let (file, draft) = Draft::begin(mode, nameless).map_err(&failure)?;
        group.map_or(Ok(()), |group| file.set_group(group)).map_err(&failure)?;
        fill(&file)?;
        let adopted = adopt(&file)?;
        match draft.publish(&file, path) {
            Ok(()) => return Ok((file, adopted)),
            Err(libc::EEXIST) if !exclusive => {}
            Err(error @ (libc::EEXIST | libc::ENOSPC)) => return Err(failure(error)),
            Err(_) if draft.0.is_none() => nameless = false,
            Err(error) => return Err(failure(error)),
        }
    }
}

/// An empty, private file that has no name.
pub fn nameless() -> Result<File, Errno> {
    Draft::begin(Creation::private().mode, true).map(|(file, _)| file)
}

/// Makes an empty file, unless the name is taken.
pub fn touch(path: &Path) -> Result<(), Errno> {
    match File::open(path, libc::O_RDONLY | libc::O_CREAT | libc::O_EXCL, 0o444) {
        Err(libc::EEXIST) => Ok(()),
        other => other.map(drop),
    }
}

/// A file in the making, with its temporary name if it needs one.
///
/// A nameless file vanishes if its maker is killed. The temporary name serves where the kernel
/// cannot make such a file, or cannot name it later because `/proc` is missing.
struct Draft(Option<Path>);

impl Draft {
    fn begin(mode: libc::mode_t, nameless: bool) -> Result<(File, Self), Errno> {
        /// Puts the thread's id above the bits of the time that change quickly.
        const ID_SHIFT: u32 = 40;
        let flags = libc::O_RDWR | libc::O_TMPFILE;
        if nameless && let Ok(file) = File::open(&Path::folder(), flags, mode) {
            return Ok((file, Self(None)));
        }
        loop {
            let path = Path::draft(now() ^ (u64::from(kernel_id()) << ID_SHIFT));
            match File::open(&path, libc::O_RDWR | libc::O_CREAT | libc::O_EXCL, mode) {
                Err(libc::EEXIST) => {}
                other => return other.map(|file| (file, Self(Some(path)))),
            }
        }
    }

    fn publish(&self, file: &File, path: &Path) -> Result<(), Errno> {
        let link = |folder: usize, source: usize, flags: i32| {
            let args = [folder, source, HERE, path.address(), flags as usize];
            // SAFETY: both paths are C strings.
            unsafe { call(libc::SYS_linkat, args) }.map(drop)
        };
        if let Some(temporary) = &self.0 {
            return link(HERE, temporary.address(), 0);
        }
        // Before Linux 6.10, the first way needs a capability.
        match link(file.descriptor() as usize, c"".as_ptr() as usize, libc::AT_EMPTY_PATH) {
            Err(libc::ENOENT) => {
                let source = Path::descriptor(file.descriptor());
                link(HERE, source.address(), libc::AT_SYMLINK_FOLLOW)
            }
            other => other,
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(temporary) = &self.0 {
            let _ = remove(temporary);
        }
    }
}

/// Removes a name, whatever uses it.
pub fn remove(path: &Path) -> Result<(), Errno> {
    // SAFETY: the path is a C string.
    unsafe { call(libc::SYS_unlinkat, [HERE, path.address(), 0]) }.map(drop)
}

/// Removes a name. Those who have the file open keep it.
pub fn unlink(path: &Path) -> Result<(), Errno> {
    // Waits out a pruner, which could otherwise remove the name's next file in place of this one.
    let _in_use = open(path);
    // The sticky bit gives `EPERM`, where POSIX wants `EACCES`.
    remove(path).map_err(|error| if error == libc::EPERM { libc::EACCES } else { error })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draft_with_a_temporary_name_is_published_whole_and_leaves_no_trace() {
        let name = format!("draft-{}", std::process::id());
        let path = Path::new("parkline-test.", name.as_bytes()).unwrap();
        let (file, draft) = Draft::begin(0o600, false).unwrap();
        let temporary = draft.0.clone().unwrap();
        file.write_at(b"whole", 0).unwrap();
        assert_eq!(open(&path).err(), Some(libc::ENOENT));
        assert_eq!(draft.publish(&file, &path), Ok(()));
        assert_eq!(draft.publish(&file, &path), Err(libc::EEXIST));
        drop(draft);
        assert_eq!(open(&temporary).err(), Some(libc::ENOENT));
        assert_eq!(open(&path).unwrap().size(), Ok(5));
        assert_eq!(unlink(&path), Ok(()));
    }
}
