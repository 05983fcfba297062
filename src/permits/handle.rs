//! Handles and guards.

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::deputy::Deputy;
use super::error::{Error, checked_count};
use super::host::Holder;
use super::layout::{self, Mapped};
use super::name::{PREFIX, is_plain_text};
use super::pool::{Grant, Pool};
use super::presence::Presence;
use super::watch::Watch;
use crate::sys::Errno;
use crate::sys::clock::{Deadline, Nanos, SECOND};
use crate::sys::shm::{self, Creation, File, Path};

/// How to open or create [`Permits`].
///
/// ```
/// use parkline::permits::{OpenOptions, Permits};
///
/// # let name = &format!("parkline-doc-options-{}", std::process::id());
/// let for_the_group = OpenOptions::new().create(8).exclusive(true).mode(0o660).open(name)?;
/// # Permits::unlink(name)?;
/// # Ok::<(), parkline::permits::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct OpenOptions {
    count: Option<u32>,
    creation: Creation,
    for_children: bool,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// Options that open an existing name.
    pub fn new() -> Self {
        Self { count: None, creation: Creation::private(), for_children: true }
    }

    /// Creates a missing name with `count` permits. An existing one must have that many.
    pub fn create(self, count: u32) -> Self {
        Self { count: Some(count), ..self }
    }

    /// With [`create`](Self::create), whether an existing name is an error.
    pub fn exclusive(self, exclusive: bool) -> Self {
        Self { creation: Creation { exclusive, ..self.creation }, ..self }
    }

    /// A new file's permissions, less the umask. The default is `0o600`. Every user of the permits
    /// needs to read and write it.
    pub fn mode(self, mode: u32) -> Self {
        Self { creation: Creation { mode, ..self.creation }, ..self }
    }

    /// A new file's group, which must be one of the caller's.
    pub fn group(self, id: u32) -> Self {
        Self { creation: Creation { group: Some(id), ..self.creation }, ..self }
    }

    /// Saves a file lock, where no forked child will take a permit through the handle.
    #[doc(hidden)]
    pub fn childless(self) -> Self {
        Self { for_children: false, ..self }
    }

    /// Opens `name`. Leading slashes are ignored.
    pub fn open(self, name: &str) -> Result<Permits, Error> {
        let path = path_of(name)?;
        self.count.map(checked_count).transpose()?;
        let fill = |file: &File| layout::fill(file, self.count.unwrap_or_default());
        let failure = |errno| match errno {
            libc::EINVAL => Error::BadFile("it is not a regular file"),
            other => Error::os(other),
        };
        let creation = self.count.map(|_| self.creation);
        let (file, mapped) = shm::obtain(&path, creation, fill, Mapped::new, failure)?;
        let presence = Presence::new(file, mapped, path, self.for_children).map_err(Error::os)?;
        let permits = Permits { presence, first_to_try: AtomicUsize::new(0) };
        let existing = permits.count();
        if let Some(requested) = self.count.filter(|&count| count != existing) {
            return Err(Error::CountMismatch { existing, requested });
        }
        permits.holder().and_then(|_| permits.pool().sweep()).map_err(Error::os)?;
        Ok(permits)
    }
}

fn path_of(name: &str) -> Result<Path, Error> {
    match Path::new(PREFIX, name.as_bytes()) {
        Ok(path) if is_plain_text(name.as_bytes()) => Ok(path),
        Err(libc::ENAMETOOLONG) => Err(Error::NameTooLong),
        _ => Err(Error::BadName),
    }
}

/// An open, named set of permits. Threads may share it.
///
/// It keeps one descriptor, and does without it if the program closes that between calls.
#[derive(Debug)]
pub struct Permits {
    presence: Presence,
    first_to_try: AtomicUsize,
}

impl Permits {
    /// Opens an existing name.
    pub fn open(name: &str) -> Result<Self, Error> {
        OpenOptions::new().open(name)
    }

    /// Opens a name that has `count` permits, or creates it, private to the user.
    pub fn open_or_create(name: &str, count: u32) -> Result<Self, Error> {
        OpenOptions::new().create(count).open(name)
    }

    /// Removes a name. Open handles go on sharing its permits, apart from any new set of that name.
    pub fn unlink(name: &str) -> Result<(), Error> {
        shm::unlink(&path_of(name)?).map_err(Error::os)
    }

    /// How many permits there are, held or not.
    pub fn count(&self) -> u32 {
        self.pool().size().count as u32
    }

    /// Changes how many permits there are. Holders keep theirs, and no permit is given out while
    /// `count` or more are held. A file of version 1 gives [`Error::OlderVersion`].
    pub fn resize(&self, count: u32) -> Result<(), Error> {
        let count = checked_count(count)?;
        if self.version() == 1 {
            return Err(Error::OlderVersion);
        }
        self.pool().resize(count as usize);
        Ok(())
    }

    /// The version of the file's format. Version 1 has no queue, so its waiters have no order.
    pub fn version(&self) -> u32 {
        self.presence.mapped.version()
    }

    /// Whether the name still stands for these permits, or `None` if it stands for nothing.
    #[doc(hidden)]
    pub fn has_its_name(&self) -> Option<bool> {
        self.presence.descriptor.has_the_name()
    }

    /// Waits for a permit, behind those who came before.
    #[inline]
    pub fn acquire(&self) -> Result<Permit<'_>, Error> {
        Ok(self.acquire_until(None)?.expect("only a deadline ends a wait without a permit"))
    }

    /// Waits for a permit for `timeout` at most.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_until(Some(Deadline::after(timeout)))
    }

    /// Takes a permit unless living holders have them all, or waiters are due the rest.
    #[inline]
    pub fn try_acquire(&self) -> Result<Option<Permit<'_>>, Error> {
        self.guard(|holder| self.pool().try_acquire(holder))
    }

    #[inline]
    pub(crate) fn acquire_until(&self, end: Option<Deadline>) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_unless(end, || false)
    }

    /// Waits until `end` at most, and near the front of the queue only while `gives_up` is false.
    #[doc(hidden)]
    #[inline]
    pub fn acquire_unless(
        &self,
        end: Option<Deadline>,
        gives_up: impl FnMut() -> bool,
    ) -> Result<Option<Permit<'_>>, Error> {
        self.guard(|holder| {
            let pool = self.pool();
            pool.acquire(holder, end, &mut Watch::new(&pool, gives_up))
        })
    }

    /// Gives back a permit whose guard was forgotten. False if this handle does not have it.
    #[inline]
    pub(crate) fn release(&self, index: u32) -> bool {
        self.presence.holder().is_some_and(|holder| self.pool().release(holder, index))
    }

    #[inline]
    fn guard(
        &self,
        contend: impl FnOnce(Holder) -> Result<Option<Grant>, Errno>,
    ) -> Result<Option<Permit<'_>>, Error> {
        let holder = self.holder().map_err(Error::os)?;
        let grant = match self.pool().take_if_alone(holder) {
            None => contend(holder).map_err(Error::os)?,
            grant => grant,
        };
        Ok(grant.map(|grant| {
            if let Some(note) = self.presence.mapped.notes().get(grant.index as usize) {
                note.since.store(coarse_time(), Relaxed);
            }
            Permit { permits: self, holder, grant }
        }))
    }

    #[inline]
    fn holder(&self) -> Result<Holder, Errno> {
        self.presence.holder().map_or_else(|| self.presence.join(), Ok)
    }

    #[inline]
    pub(super) fn pool(&self) -> Pool<'_, Presence> {
        let mapped = &self.presence.mapped;
        Pool {
            size: mapped.size(),
            control: &mapped.header().control,
            words: mapped.words(),
            slots: mapped.slots(),
            first_to_try: &self.first_to_try,
            host: &self.presence,
        }
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        // The process lives on, so those who go by its id would not see the holder end.
        if let Some(own) = self.presence.holder() {
            let pool = self.pool();
            for (index, _) in pool.holders().filter(|(_, holder)| *holder == own) {
                pool.abandon(own, index);
            }
        }
    }
}

/// The real-time clock as of the last tick, which needs no system call with any clock source.
#[inline]
fn coarse_time() -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only the time.
    unsafe { libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut time) };
    (time.tv_sec as Nanos).wrapping_mul(SECOND).wrapping_add(time.tv_nsec as Nanos)
}

/// One permit, given back on drop.
#[derive(Debug)]
#[must_use = "the permit is given back at once if it is not kept"]
pub struct Permit<'a> {
    permits: &'a Permits,
    holder: Holder,
    grant: Grant,
}

impl Permit<'_> {
    /// Which permit this is, from 0. No other holder has the same, so it can pick a resource.
    pub fn index(&self) -> u32 {
        self.grant.index
    }

    /// Whether the last holder of this permit ended without giving it back.
    pub fn previous_holder_died(&self) -> bool {
        self.grant.abandoned
    }

    /// Gives the permit back, and has its next holder told that this one died.
    pub fn abandon(self) {
        let permit = ManuallyDrop::new(self);
        if permit.is_ours() {
            permit.permits.pool().abandon(permit.holder, permit.index());
        }
    }

    #[doc(hidden)]
    pub fn deputy(&self) -> Deputy<'_> {
        Deputy::new(&self.permits.presence, self.holder, self.index())
    }

    /// False in a forked child.
    #[inline]
    fn is_ours(&self) -> bool {
        self.permits.presence.holder() == Some(self.holder)
    }
}

impl Drop for Permit<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.is_ours() {
            self.permits.pool().release(self.holder, self.index());
        }
    }
}
