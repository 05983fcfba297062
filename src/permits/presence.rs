//! How a holder shows that it is alive.
//!
//! A holder is a number that is never reused, and it is alive while the byte of the file at that
//! offset is locked. The lock belongs to a file description that only an anchor (a mapping that
//! children do not inherit) keeps open. So the kernel drops it exactly when the process's memory
//! goes, at death or `exec`, and process ids play no part.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::io;
use std::os::fd::RawFd;

use super::pool::{Holder, Liveness};
use crate::arch;
use crate::raw::fork_lock::ForkLock;
use crate::sys::Errno;
use crate::sys::process::generation;
use crate::sys::shm::{File, Identity, Mapping, Owner, Path};

/// A holder's low bits are its process id, for people to read. Its serial number is above them.
const PID_BITS: u32 = 22;
/// Serial numbers run from 1 to this, and round again.
const LAST_SERIAL: u64 = (1 << 40) - 1;

pub(super) fn process_id(holder: Holder) -> u32 {
    (holder.0 % (1 << PID_BITS)) as u32
}

/// Held while a holder's description has a descriptor, which a `fork` would copy.
static JOINING: ForkLock = ForkLock::new();

fn hold_up_forks_while_joining() {
    extern "C" fn lock() {
        JOINING.lock();
    }
    extern "C" fn unlock() {
        JOINING.unlock();
    }
    // Not a `Once`, which a child forked half-way would wait on for ever.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    JOINING.with(|| {
        if !REGISTERED.swap(true, Relaxed) {
            // SAFETY: the handlers only touch the lock, which a child finds free.
            unsafe { libc::pthread_atfork(Some(lock), Some(unlock), None) };
        }
    });
}

/// A handle's open file, and the holder that it is in this process.
#[derive(Debug)]
pub(super) struct Presence {
    /// Holds no lock, so a child may share it. Read-only, in case it took the place of a closed
    /// standard output.
    file: ManuallyDrop<File>,
    identity: Identity,
    path: Path,
    /// The process that the next two fields are good for.
    generation: AtomicU32,
    holder: AtomicU64,
    anchor: AtomicUsize,
}

impl Presence {
    pub fn new(file: File, path: Path) -> Result<Self, Errno> {
        hold_up_forks_while_joining();
        let (generation, holder, anchor) = Default::default();
        let (identity, file) = (file.identity()?, file.reopen(&path)?);
        Ok(Self { file: ManuallyDrop::new(file), identity, path, generation, holder, anchor })
    }

    /// This process's holder, unless it is a forked child that has not joined yet.
    #[inline]
    pub fn holder(&self) -> Option<Holder> {
        // Acquire pairs with the release in `join`.
        (self.generation.load(Acquire) == generation()).then(|| Holder(self.holder.load(Relaxed)))
    }

    /// Becomes a holder in this process, unless another thread has just seen to that.
    #[cold]
    pub fn join(&self, serials: &arch::AtomicU64) -> Result<Holder, Errno> {
        JOINING.with(|| {
            if let Some(holder) = self.holder() {
                return Ok(holder);
            }
            let serial = serials.fetch_add(1, Relaxed) % LAST_SERIAL + 1;
            let holder = Holder(serial << PID_BITS | u64::from(std::process::id()));
            let description = self.checked_file()?.reopen(&self.path)?;
            description.lock_byte(holder.0 as i64, Owner::Description)?;
            let anchor = description.into_anchor()?;
            // An emulated kernel might not let a mapping keep a lock.
            if !self.is_alive(holder)? {
                return Err(libc::ENOLCK);
            }
            self.anchor.store(anchor.leak(), Relaxed);
            self.holder.store(holder.0, Relaxed);
            // Release pairs with the acquire in `holder`.
            self.generation.store(generation(), Release);
            Ok(holder)
        })
    }

    /// The file, or `EBADF` if the program has closed its descriptor, and perhaps reused it.
    fn checked_file(&self) -> Result<&File, Errno> {
        if self.file.identity()? == self.identity { Ok(&self.file) } else { Err(libc::EBADF) }
    }

    pub fn deputy(&self, holder: Holder) -> Result<Deputy, Errno> {
        let original = self.checked_file()?;
        Ok(Deputy { file: original.reopen(&self.path)?, original: original.descriptor(), holder })
    }
}

impl Liveness for Presence {
    fn is_alive(&self, holder: Holder) -> Result<bool, Errno> {
        // A damaged word may be no offset at all.
        let Ok(offset) = i64::try_from(holder.0) else { return Ok(false) };
        // Some other file has none of the locks, and must not pass for proof of death.
        Ok(self.file.is_byte_locked(offset)? || self.checked_file().map(|_| false)?)
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if self.holder().is_some() {
            // SAFETY: this process made the anchor, and nothing else knows of it.
            drop(unsafe { Mapping::reclaim(self.anchor.load(Relaxed), 1) });
        }
        if self.checked_file().is_ok() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

/// Lets forked children keep a holder alive. `parkline sem run` rests on it.
#[derive(Debug)]
pub struct Deputy {
    /// Read-only, so that a program that inherits it can do no harm.
    file: File,
    original: RawFd,
    holder: Holder,
}

impl Deputy {
    /// The descriptors that [`stand_in`](Self::stand_in) needs, and replaces with one of its own.
    pub fn descriptors(&self) -> [RawFd; 2] {
        [self.file.descriptor(), self.original]
    }

    /// Keeps the holder alive until the calling process ends, or closes any descriptor of the
    /// file. That lasts through `exec`, and does not pass to children. It counts only if the
    /// holder is still alive by some other means when this returns. Async-signal-safe.
    ///
    /// # Safety
    /// The caller is a forked child, which will neither use nor drop this object or its handle.
    pub unsafe fn stand_in(&self) -> io::Result<()> {
        /// Shell scripts treat the descriptors below this as their own.
        const OUT_OF_THE_WAY: RawFd = 10;
        // SAFETY: the caller gives up both descriptors. Closing either later, as `exec` would,
        // would drop the lock.
        let kept = unsafe {
            let kept = libc::fcntl(self.file.descriptor(), libc::F_DUPFD, OUT_OF_THE_WAY);
            if kept < 0 {
                return Err(io::Error::last_os_error());
            }
            drop(self.descriptors().map(|spare| File::reclaim(spare)));
            ManuallyDrop::new(File::reclaim(kept))
        };
        kept.lock_byte(self.holder.0 as i64, Owner::Process).map_err(io::Error::from_raw_os_error)
    }
}
