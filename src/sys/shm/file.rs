//! Open files, their byte locks and their mappings.

use core::mem::{ManuallyDrop, zeroed};
use core::ops::Range;

use libc::c_int;

use super::call::{HERE, Identity, call};
use super::path::Path;
use crate::sys::Errno;

/// The unit of `st_blocks`.
const BLOCK_SIZE: i64 = 512;
/// Scripts redirect the descriptors below this as they like.
const FIRST_UNSCRIPTED: usize = 10;

/// What a byte lock belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockOwner {
    Description,
    Process,
}

/// A locked range of bytes.
#[derive(Clone, Debug)]
pub struct Lock {
    pub range: Range<i64>,
    /// The id of the process that has it, if one in the caller's PID namespace does.
    pub process: Option<u32>,
}

/// A descriptor, closed on drop and on `exec`.
#[derive(Debug)]
pub struct File(c_int);

impl File {
    pub(super) fn open(path: &Path, flags: c_int, mode: libc::mode_t) -> Result<Self, Errno> {
        let flags = flags | libc::O_CLOEXEC | libc::O_NOCTTY;
        let args = [HERE, path.address(), flags as usize, mode as usize];
        // SAFETY: the path is a C string.
        unsafe { call(libc::SYS_openat, args) }.map(|descriptor| Self(descriptor as c_int))
    }

    /// A new, read-only description of the same file, whether or not `path` still names it.
    pub fn reopen(&self, path: &Path) -> Result<Self, Errno> {
        let identity = self.identity()?;
        Self::open_to_read(path, identity)
            .or_else(|_| Self::open_if(&Path::descriptor(self.0), 0, identity))
    }

    /// A read-only description of the file `identity`, or `ENOENT` if `path` no longer names it.
    pub fn open_to_read(path: &Path, identity: Identity) -> Result<Self, Errno> {
        Self::open_if(path, libc::O_NOFOLLOW, identity)
    }

    fn open_if(path: &Path, flags: c_int, identity: Identity) -> Result<Self, Errno> {
        let file = Self::open(path, libc::O_RDONLY | libc::O_NONBLOCK | flags, 0)?;
        if file.identity()? == identity { Ok(file) } else { Err(libc::ENOENT) }
    }

    /// Takes charge of a descriptor.
    ///
    /// # Safety
    /// Nothing else may use or close it.
    pub unsafe fn reclaim(descriptor: c_int) -> Self {
        Self(descriptor)
    }

    pub fn descriptor(&self) -> c_int {
        self.0
    }

    pub fn status(&self) -> Result<libc::stat, Errno> {
        // SAFETY: zeroes are a valid `stat`, whose layout is the kernel's on both architectures.
        unsafe {
            let mut status: libc::stat = zeroed();
            call(libc::SYS_fstat, [self.0 as usize, &raw mut status as usize]).map(|_| status)
        }
    }

    pub fn identity(&self) -> Result<Identity, Errno> {
        self.status().map(|status| (status.st_dev, status.st_ino))
    }

    pub fn size(&self) -> Result<u64, Errno> {
        self.status().map(|status| status.st_size as u64)
    }

    /// Cuts the file, or adds a hole to it.
    pub fn set_size(&self, size: usize) -> Result<(), Errno> {
        // SAFETY: the call takes no pointers.
        unsafe { call(libc::SYS_ftruncate, [self.0 as usize, size]) }.map(drop)
    }

    pub(super) fn set_group(&self, group: libc::gid_t) -> Result<(), Errno> {
        let same_owner = libc::uid_t::MAX as usize;
        // SAFETY: the call takes no pointers.
        unsafe { call(libc::SYS_fchown, [self.0 as usize, same_owner, group as usize]) }.map(drop)
    }

    /// Takes on another file's owner, group and mode, as far as the caller may. A group that cannot be
    /// kept passes its rights to no other.
    pub fn take_after(&self, other: &libc::stat) -> Result<(), Errno> {
        let mut mode = other.st_mode & 0o777;
        if self.set_group(other.st_gid).is_err() {
            mode = mode & !0o070 | (mode & 0o007) << 3;
        }
        let same_group = libc::gid_t::MAX as usize;
        // SAFETY: the calls take no pointers.
        unsafe {
            call(libc::SYS_fchmod, [self.0 as usize, mode as usize])?;
            let _ = call(libc::SYS_fchown, [self.0 as usize, other.st_uid as usize, same_group]);
        }
        Ok(())
    }

    /// Reads from the start of the file, and returns the part of `buffer` that was filled.
    pub fn read_start<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a [u8], Errno> {
        let args = [self.0 as usize, buffer.as_mut_ptr() as usize, buffer.len(), 0];
        // SAFETY: the kernel writes within the buffer.
        unsafe { call(libc::SYS_pread64, args) }.map(|length| &buffer[..length])
    }

    /// Writes all of `bytes`. Unlike a store to a mapping, this reports a full file system.
    pub fn write_at(&self, mut bytes: &[u8], mut offset: usize) -> Result<(), Errno> {
        while !bytes.is_empty() {
            let args = [self.0 as usize, bytes.as_ptr() as usize, bytes.len(), offset];
            // SAFETY: the kernel reads within the slice.
            match unsafe { call(libc::SYS_pwrite64, args) }? {
                0 => return Err(libc::ENOSPC),
                written => (bytes, offset) = (&bytes[written..], offset + written),
            }
        }
        Ok(())
    }

    /// Maps the first `length` bytes, so that touching them raises no `SIGBUS`.
    /// Fails with `EINVAL` if the file is shorter, or `ENOSPC` if it has a hole and no room.
    pub fn map(&self, length: usize) -> Result<Mapping, Errno> {
        self.map_sparse(length, length)
    }

    /// [`map`](Self::map), but only the first `in_use` bytes are safe to touch. The rest must go
    /// through [`populate`](super::populate).
    pub fn map_sparse(&self, length: usize, in_use: usize) -> Result<Mapping, Errno> {
        let status = self.status()?;
        if (status.st_size as usize) < length {
            return Err(libc::EINVAL);
        }
        if status.st_blocks * BLOCK_SIZE < status.st_size {
            // SAFETY: the call takes no pointers, and changes no byte of the file.
            match unsafe { call(libc::SYS_fallocate, [self.0 as usize, 0, 0, in_use]) } {
                Ok(_) | Err(libc::EOPNOTSUPP) => {}
                Err(error) => return Err(error),
            }
        }
        Mapping::new(length, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED, self.0)
    }

    /// Trades the descriptor for a mapping that keeps the description, and so its locks, alive.
    /// No child inherits that mapping, `exec` ends it, and no `close` can reach it.
    pub fn into_anchor(self) -> Result<Mapping, Errno> {
        let anchor = Mapping::new(1, libc::PROT_NONE, libc::MAP_SHARED, self.0)?;
        let args = [anchor.address, anchor.length, libc::MADV_DONTFORK as usize];
        // SAFETY: the advice concerns only the mapping just made.
        unsafe { call(libc::SYS_madvise, args) }.map(|_| anchor)
    }

    /// Takes a shared lock on one byte, which may lie beyond the end of the file. The lock lasts
    /// while any descriptor or mapping refers to this description.
    pub fn lock_byte(&self, offset: i64) -> Result<(), Errno> {
        self.request(libc::F_OFD_SETLK, libc::F_RDLCK, offset..offset + 1).map(drop)
    }

    /// Takes a shared lock for the calling process. Children do not inherit it, and it ends when the
    /// process ends or closes any descriptor of this file.
    pub fn lock_for_process(&self, range: Range<i64>) -> Result<(), Errno> {
        self.request(libc::F_SETLK, libc::F_RDLCK, range).map(drop)
    }

    pub fn unlock_for_process(&self, range: Range<i64>) -> Result<(), Errno> {
        self.request(libc::F_SETLK, libc::F_UNLCK, range).map(drop)
    }

    /// Trades the descriptor for one that outlives `exec`, and so keeps the process's locks through it.
    pub fn into_lasting(self) -> Result<ManuallyDrop<Self>, Errno> {
        let args = [self.0 as usize, libc::F_DUPFD as usize, FIRST_UNSCRIPTED];
        // SAFETY: the call takes no pointers.
        Ok(ManuallyDrop::new(Self(unsafe { call(libc::SYS_fcntl, args) }? as c_int)))
    }

    /// What has a lock on that byte, other than this description. Of several, it names the oldest.
    pub fn byte_lock(&self, offset: i64) -> Result<Option<LockOwner>, Errno> {
        let lock =
            self.request(libc::F_OFD_GETLK, libc::F_WRLCK, offset..offset.wrapping_add(1))?;
        let owner = if lock.l_pid == -1 { LockOwner::Description } else { LockOwner::Process };
        Ok((c_int::from(lock.l_type) != libc::F_UNLCK).then_some(owner))
    }

    /// One of the locks that reach into `range`, other than this description's.
    pub fn any_lock(&self, range: Range<i64>) -> Result<Option<Lock>, Errno> {
        let lock = self.request(libc::F_OFD_GETLK, libc::F_WRLCK, range)?;
        let end = if lock.l_len == 0 { i64::MAX } else { lock.l_start.saturating_add(lock.l_len) };
        let process = (lock.l_pid > 0).then_some(lock.l_pid as u32);
        let found = Lock { range: lock.l_start..end, process };
        Ok((c_int::from(lock.l_type) != libc::F_UNLCK).then_some(found))
    }

    fn request(&self, command: c_int, kind: c_int, at: Range<i64>) -> Result<libc::flock, Errno> {
        let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
        let (l_start, l_len) = (at.start, at.end.wrapping_sub(at.start));
        let mut lock = libc::flock { l_type, l_whence, l_start, l_len, l_pid: 0 };
        let args = [self.0 as usize, command as usize, &raw mut lock as usize];
        // SAFETY: these commands take a writable `flock`.
        unsafe { call(libc::SYS_fcntl, args) }.map(|_| lock)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this object's own. It is gone even if the call fails.
        unsafe { crate::arch::syscall(libc::SYS_close, [self.0 as usize, 0, 0, 0, 0, 0]) };
    }
}

/// Page-aligned memory, unmapped on drop.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
    length: usize,
}

impl Mapping {
    fn new(length: usize, access: c_int, kind: c_int, descriptor: c_int) -> Result<Self, Errno> {
        let args = [0, length, access as usize, kind as usize, descriptor as usize, 0];
        // SAFETY: the kernel picks an unused address.
        unsafe { call(libc::SYS_mmap, args) }.map(|address| Self { address, length })
    }

    /// Private memory, all zero.
    pub fn anonymous(length: usize) -> Result<Self, Errno> {
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        Self::new(length, libc::PROT_READ | libc::PROT_WRITE, kind, -1)
    }

    pub fn address(&self) -> usize {
        self.address
    }

    pub(super) fn length(&self) -> usize {
        self.length
    }

    /// Leaves the memory mapped, and returns its address.
    pub fn leak(self) -> usize {
        ManuallyDrop::new(self).address
    }

    /// Undoes [`leak`](Self::leak).
    ///
    /// # Safety
    /// The range must be a leaked mapping that nothing else will use or unmap.
    pub unsafe fn reclaim(address: usize, length: usize) -> Self {
        Self { address, length }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this object's own.
        let _ = unsafe { call(libc::SYS_munmap, [self.address, self.length]) };
    }
}
