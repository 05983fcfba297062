//! Named POSIX semaphores, in glibc's files: a `sem_t` in `/dev/shm/sem.NAME`.
//!
//! POSIX gives every open of one semaphore the same address, so a table counts the opens of each
//! file. An entry is vacant while its count is 0, and the count is written last when it is filled
//! and first when it is emptied: a child forked at any moment inherits a valid table.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use super::fork_lock::ForkLock;
use super::semaphore::{MAX_VALUE, Semaphore};
use crate::sys::Errno;
use crate::sys::futex::Scope;
use crate::sys::shm::{self, Creation, File, Identity, Mapping, Path};

/// What a semaphore's file name starts with.
pub const PREFIX: &str = "sem.";
const FILE_SIZE: usize = size_of::<libc::sem_t>();

/// Which files count as semaphores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accept {
    /// Only a process-shared one.
    Shared,
    /// Also one that a program has made private by calling `sem_init` on it, as glibc allows.
    Reinitialized,
}

/// Opens a semaphore, or makes it with `value`. The result is valid until its last [`close`].
/// Fails with `EINVAL` for a bad name or value, or a file that is no semaphore.
pub fn open(
    name: &[u8],
    creation: Option<Creation>,
    value: u32,
    accept: Accept,
) -> Result<NonNull<Semaphore>, Errno> {
    let path = Path::new(PREFIX, name)?;
    let (fill, adopt) = (|file: &File| fill(file, value), |file: &File| map(file, accept));
    let (file, mapping) = shm::obtain(&path, creation, fill, adopt, |error| error)?;
    let identity = file.identity()?;
    let address = LOCK.with(|| count_open(identity, mapping))?;
    NonNull::new(address as *mut Semaphore).ok_or(libc::ENOMEM)
}

/// Undoes one [`open`]. Fails with `EINVAL` if `semaphore` is not an open named semaphore.
///
/// # Safety
/// After its last close, nothing may use the semaphore.
pub unsafe fn close(semaphore: *const Semaphore) -> Result<(), Errno> {
    let address = semaphore as usize;
    let opens = LOCK.with(|| {
        let entry = open_entries().find(|entry| entry.address.load(Relaxed) == address);
        entry.map(|entry| entry.opens.fetch_sub(1, Relaxed))
    });
    if opens.ok_or(libc::EINVAL)? == 1 {
        // SAFETY: the table has forgotten the mapping, and the caller is done with it.
        drop(unsafe { Mapping::reclaim(address, FILE_SIZE) });
    }
    Ok(())
}

/// Removes a name. One that no semaphore could have gives `ENOENT`, as in glibc.
pub fn unlink(name: &[u8]) -> Result<(), Errno> {
    match Path::new(PREFIX, name) {
        Err(libc::EINVAL) => Err(libc::ENOENT),
        path => shm::unlink(&path?),
    }
}

fn fill(file: &File, value: u32) -> Result<(), Errno> {
    if value > MAX_VALUE {
        return Err(libc::EINVAL);
    }
    let mut bytes = [0; FILE_SIZE];
    let semaphore = Semaphore::new(value, Scope::Shared);
    // SAFETY: a semaphore is the start of a `sem_t`, and has no padding.
    unsafe { bytes.as_mut_ptr().cast::<Semaphore>().write_unaligned(semaphore) };
    file.write_at(&bytes, 0)
}

fn map(file: &File, accept: Accept) -> Result<Mapping, Errno> {
    if file.size()? != FILE_SIZE as u64 {
        return Err(libc::EINVAL);
    }
    let mapping = file.map(FILE_SIZE)?;
    // SAFETY: the mapping is large enough, and any bytes are a `Semaphore`.
    let semaphore = unsafe { &*(mapping.address() as *const Semaphore) };
    let tolerated = accept == Accept::Reinitialized && semaphore.is_valid_private();
    if semaphore.is_valid_shared() || tolerated { Ok(mapping) } else { Err(libc::EINVAL) }
}

/// Guards the table.
static LOCK: ForkLock = ForkLock::new();
/// The table's first entries, which go with the module if it is unloaded.
static FIRST: [Entry; BLOCK_ENTRIES] = [const { Entry::vacant() }; BLOCK_ENTRIES];
/// The newest block of further ones. Blocks are never freed.
static TABLE: AtomicPtr<Block> = AtomicPtr::new(ptr::null_mut());

/// As many as fit in 4 KiB with the link.
const BLOCK_ENTRIES: usize = 127;

struct Block {
    older: *const Block,
    entries: [Entry; BLOCK_ENTRIES],
}

struct Entry {
    opens: AtomicUsize,
    address: AtomicUsize,
    device: AtomicU64,
    inode: AtomicU64,
}

impl Entry {
    const fn vacant() -> Self {
        let (opens, address) = (AtomicUsize::new(0), AtomicUsize::new(0));
        Self { opens, address, device: AtomicU64::new(0), inode: AtomicU64::new(0) }
    }
}

fn entries() -> impl Iterator<Item = &'static Entry> {
    // SAFETY: a block is whole before it is linked, and is never unmapped.
    let block = |pointer: *const Block| unsafe { pointer.as_ref() };
    let blocks =
        core::iter::successors(block(TABLE.load(Relaxed)), move |newer| block(newer.older));
    FIRST.iter().chain(blocks.flat_map(|block| &block.entries))
}

fn open_entries() -> impl Iterator<Item = &'static Entry> {
    entries().filter(|entry| entry.opens.load(Relaxed) > 0)
}

fn vacant_entry() -> Result<&'static Entry, Errno> {
    if let Some(entry) = entries().find(|entry| entry.opens.load(Relaxed) == 0) {
        return Ok(entry);
    }
    let block = Mapping::anonymous(size_of::<Block>())?.leak() as *mut Block;
    // SAFETY: the memory is fresh and stays mapped, and zeroes are vacant entries.
    let block = unsafe { &mut *block };
    block.older = TABLE.load(Relaxed);
    // Release keeps the write above first for a child, whose acquire is the `fork`.
    TABLE.store(block, Release);
    Ok(&block.entries[0])
}

/// Returns the address of the file's one mapping, which is `fresh` unless there was one already.
fn count_open(file: Identity, fresh: Mapping) -> Result<usize, Errno> {
    let same_file =
        |entry: &&Entry| (entry.device.load(Relaxed), entry.inode.load(Relaxed)) == file;
    let entry = match open_entries().find(same_file) {
        Some(entry) => entry,
        None => {
            let entry = vacant_entry()?;
            entry.device.store(file.0, Relaxed);
            entry.inode.store(file.1, Relaxed);
            entry.address.store(fresh.leak(), Relaxed);
            entry
        }
    };
    // Release keeps the writes above first for a child, whose acquire is the `fork`.
    entry.opens.fetch_add(1, Release);
    Ok(entry.address.load(Relaxed))
}
