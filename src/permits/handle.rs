//! Handles and guards.

use std::mem::ManuallyDrop;
use std::time::Duration;

use super::layout::{self, Mapped};
use super::pool::{Grant, Hints, Holder, Pool};
use super::presence::{self, Deputy, Presence};
use super::{Error, MAX_PERMITS, name};
use crate::sys::Errno;
use crate::sys::clock::Deadline;
use crate::sys::shm::{self, Creation, File};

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
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// Options that open an existing name.
    pub fn new() -> Self {
        Self { count: None, creation: Creation { mode: 0o600, exclusive: false } }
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

    /// Opens `name`. Leading slashes are ignored.
    pub fn open(self, name: &str) -> Result<Permits, Error> {
        let path = name::path(name)?;
        if let Some(count) = self.count.filter(|count| !(1..=MAX_PERMITS).contains(count)) {
            return Err(Error::BadCount(count));
        }
        let fill = |file: &File| layout::fill(file, self.count.unwrap_or_default());
        let failure = |errno| match errno {
            libc::EINVAL => Error::BadFile("it is not a regular file"),
            other => Error::os(other),
        };
        let creation = self.count.map(|_| self.creation);
        let (file, mapped) = shm::obtain(&path, creation, fill, Mapped::new, failure)?;
        if let Some(requested) = self.count.filter(|&count| count != mapped.count()) {
            return Err(Error::CountMismatch { existing: mapped.count(), requested });
        }
        let presence = Presence::new(file, path).map_err(Error::os)?;
        let permits = Permits { mapped, presence, hints: Hints::default() };
        permits.holder().and_then(|_| permits.pool().sweep()).map_err(Error::os)?;
        Ok(permits)
    }
}

/// An open, named set of permits. Threads may share it.
///
/// It keeps one descriptor. If the program closes that, permits stay held, but calls that need to
/// look for dead holders fail.
#[derive(Debug)]
pub struct Permits {
    mapped: Mapped,
    presence: Presence,
    hints: Hints,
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
        shm::unlink(&name::path(name)?).map_err(Error::os)
    }

    /// How many permits there are, held or not.
    pub fn count(&self) -> u32 {
        self.mapped.count()
    }

    /// Waits for a permit.
    #[inline]
    pub fn acquire(&self) -> Result<Permit<'_>, Error> {
        Ok(self.acquire_until(None)?.expect("only a deadline ends a wait without a permit"))
    }

    /// Waits for a permit for `timeout` at most.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_until(Some(Deadline::after(timeout)))
    }

    /// Takes a permit unless living holders have them all.
    #[inline]
    pub fn try_acquire(&self) -> Result<Option<Permit<'_>>, Error> {
        self.guard(|holder| self.pool().try_acquire(holder))
    }

    /// Who holds the permits and how many wait, after those of dead holders have been freed.
    pub fn status(&self) -> Result<Status, Error> {
        let pool = self.pool();
        pool.sweep().map_err(Error::os)?;
        let holding = |index| {
            pool.holder(index as usize)
                .map(|holder| Holding { index, pid: presence::process_id(holder) })
        };
        let held: Vec<_> = (0..self.count()).filter_map(holding).collect();
        Ok(Status { available: self.count() - held.len() as u32, waiters: pool.sleepers(), held })
    }

    #[inline]
    pub(crate) fn acquire_until(&self, end: Option<Deadline>) -> Result<Option<Permit<'_>>, Error> {
        self.guard(|holder| self.pool().acquire(holder, end))
    }

    /// Gives back a permit whose guard was forgotten. False if this handle does not have it.
    #[inline]
    pub(crate) fn release(&self, index: u32) -> bool {
        self.presence.holder().is_some_and(|holder| self.pool().release(holder, index))
    }

    #[inline]
    fn guard(
        &self,
        take: impl FnOnce(Holder) -> Result<Option<Grant>, Errno>,
    ) -> Result<Option<Permit<'_>>, Error> {
        let holder = self.holder().map_err(Error::os)?;
        Ok(take(holder).map_err(Error::os)?.map(|grant| Permit { permits: self, holder, grant }))
    }

    #[inline]
    fn holder(&self) -> Result<Holder, Errno> {
        self.presence.holder().map_or_else(|| self.presence.join(&self.mapped.header().serial), Ok)
    }

    #[inline]
    fn pool(&self) -> Pool<'_, Presence> {
        let (control, words) = (&self.mapped.header().control, self.mapped.words());
        Pool { control, words, hints: &self.hints, liveness: &self.presence }
    }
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
    pub fn deputy(&self) -> Result<Deputy, Error> {
        self.permits.presence.deputy(self.holder).map_err(Error::os)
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

/// A look at [`Permits`], which may be out of date at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// How many permits nobody holds.
    pub available: u32,
    /// How many threads are asleep waiting for one.
    pub waiters: u32,
    /// The permits that are held, by index.
    pub held: Vec<Holding>,
}

/// A held permit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    /// The permit's [`index`](Permit::index).
    pub index: u32,
    /// The id of the process that took it, in that process's own PID namespace.
    pub pid: u32,
}
