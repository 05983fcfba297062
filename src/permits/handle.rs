//! Handles and guards.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::deputy::Deputy;
use super::error::{Error, checked_count};
use super::files;
use super::forks::between_forks;
use super::host::{Holder, Host, Standing};
use super::pool::Grant;
use super::presence::Presence;
use super::watch::Watch;
use crate::sys::clock::{Clock, Deadline};

/// An open, named set of permits. Threads may share it.
///
/// It keeps one descriptor, and the process one more for all its handles. It does without them if the
/// program closes them between calls.
#[derive(Debug)]
pub struct Permits {
    /// The name's files, newest first. An older one stays while the handle has permits of it.
    files: Mutex<Vec<Arc<Presence>>>,
}

impl Permits {
    pub(super) fn new(file: Presence) -> Self {
        Self { files: Mutex::new(vec![file.into()]) }
    }

    /// Removes a name. Open handles go on sharing its permits, apart from any new set of that name.
    pub fn unlink(name: &str) -> Result<(), Error> {
        files::unlink(name)
    }

    /// How many permits there are, held or not.
    pub fn count(&self) -> u32 {
        self.view().unwrap_or_else(|_| self.file()).count()
    }

    /// Changes how many permits there are. Holders keep theirs, and no permit is given out while
    /// `count` or more are held. Those that wait for more than `count` get [`Error::BadWeight`].
    pub fn resize(&self, count: u32) -> Result<(), Error> {
        let (count, mut file) = (checked_count(count)?, self.file());
        if file.standing() == Standing::Lost {
            file = self.move_on(&file)?;
        }
        file.pool().resize(count as usize);
        file.check().map_err(Error::os)
    }

    /// The version of the file's format. Older files are converted when they are opened.
    pub fn version(&self) -> u32 {
        super::VERSION
    }

    /// Whether the name stands for the handle's file, or `None` if it stands for nothing.
    #[doc(hidden)]
    pub fn has_its_name(&self) -> Option<bool> {
        self.file().descriptor.has_the_name()
    }

    /// Makes the name's file again, as it was, if it has been deleted.
    #[doc(hidden)]
    pub fn restore(&self) -> Result<(), Error> {
        let file = self.file();
        if file.standing() == Standing::Lost && !file.is_detached() {
            self.move_on(&file)?;
        }
        Ok(())
    }

    /// Waits for a permit, behind those who came before.
    pub fn acquire(&self) -> Result<Permit<'_>, Error> {
        self.acquire_many(1)
    }

    /// Waits for a permit for `timeout` at most.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_many_timeout(1, timeout)
    }

    /// Takes a permit unless living holders have them all, or waiters are due the rest.
    pub fn try_acquire(&self) -> Result<Option<Permit<'_>>, Error> {
        self.try_acquire_many(1)
    }

    /// Waits for `weight` permits, and takes them at once. Nobody who comes later goes first.
    pub fn acquire_many(&self, weight: u32) -> Result<Permit<'_>, Error> {
        Ok(self.acquire_until(weight, None)?.expect("only a deadline ends a wait without a permit"))
    }

    /// [`acquire_many`](Self::acquire_many) for `timeout` at most.
    pub fn acquire_many_timeout(
        &self,
        weight: u32,
        timeout: Duration,
    ) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_until(weight, Some(Deadline::after(timeout)))
    }

    /// Takes `weight` permits if that needs no wait, and otherwise none.
    pub fn try_acquire_many(&self, weight: u32) -> Result<Option<Permit<'_>>, Error> {
        self.acquire_until(weight, Some(Deadline { clock: Clock::Monotonic, at: 0 }))
    }

    #[doc(hidden)]
    pub fn acquire_until(
        &self,
        weight: u32,
        end: Option<Deadline>,
    ) -> Result<Option<Permit<'_>>, Error> {
        let mut file = self.file();
        loop {
            let (pool, holder) = (file.pool(), file.join().map_err(Error::os)?);
            let taken = match pool.take_if_alone(holder, weight as usize) {
                _ if weight == 0 => Err(libc::ERANGE),
                None => pool.acquire(holder, weight as usize, end, &mut Watch::new(&pool)),
                grants => Ok(grants),
            };
            match file.check().and(taken) {
                Ok(Some(grants)) if pool.confirm(holder, &grants) => {
                    return Ok(Some(Permit::new(file, holder, grants)));
                }
                // The name's next file may answer otherwise.
                Ok(_) | Err(libc::ERANGE) if file.standing() == Standing::Lost => {
                    file = self.move_on(&file)?;
                }
                Ok(_) if end.is_some_and(Deadline::has_passed) => return Ok(None),
                Ok(_) => {}
                Err(libc::ERANGE) => return Err(Error::BadWeight { weight, count: file.count() }),
                Err(error) => return Err(Error::os(error)),
            }
        }
    }

    /// Gives back a permit that was [kept](Permit::keep). False if this handle does not have it.
    #[cfg(feature = "c-api")]
    pub(crate) fn release(&self, index: u32) -> bool {
        let has_it = |file: &&Arc<Presence>| {
            index < super::MAX_PERMITS
                && file.holder().is_some_and(|own| file.pool().holder(index) == Some(own))
        };
        let file = between_forks(&self.files, |files| files.iter().find(has_it).cloned());
        file.is_some_and(|file| file.holder().is_some_and(|own| file.pool().release(own, index)))
    }

    fn file(&self) -> Arc<Presence> {
        between_forks(&self.files, |files| files[0].clone())
    }

    /// The file to look at: the name's next one, if somebody has made that.
    pub(super) fn view(&self) -> Result<Arc<Presence>, Error> {
        let file = self.file();
        file.check().map_err(Error::os)?;
        let is_replaced = file.standing() == Standing::Lost && self.has_its_name() == Some(false);
        if is_replaced { self.move_on(&file) } else { Ok(file) }
    }

    /// Goes to the name's next file, unless another thread has.
    fn move_on(&self, lost: &Arc<Presence>) -> Result<Arc<Presence>, Error> {
        let next = Arc::new(files::successor(lost)?);
        Ok(between_forks(&self.files, |files| {
            if Arc::ptr_eq(&files[0], lost) {
                files.retain(|file| own_permits(file).next().is_some());
                files.insert(0, next);
            }
            files[0].clone()
        }))
    }
}

fn own_permits(file: &Presence) -> impl Iterator<Item = (u32, Holder)> {
    let held: Vec<_> = file.pool().holders().collect();
    held.into_iter().filter(|(_, holder)| Some(*holder) == file.holder())
}

impl Drop for Permits {
    fn drop(&mut self) {
        // The process lives on, so those who go by its id or its marks would not see the holder end.
        for file in between_forks(&self.files, std::mem::take) {
            own_permits(&file).for_each(|(index, own)| _ = file.pool().abandon(own, index));
        }
    }
}

/// One permit, or several that were taken together. They are given back on drop.
#[derive(Debug)]
#[must_use = "the permit is given back at once if it is not kept"]
pub struct Permit<'a> {
    file: Arc<Presence>,
    holder: Holder,
    grants: Vec<Grant>,
    handle: PhantomData<&'a Permits>,
}

impl Permit<'_> {
    fn new(file: Arc<Presence>, holder: Holder, mut grants: Vec<Grant>) -> Self {
        let now = Clock::Realtime.now();
        grants.sort_unstable_by_key(|grant| grant.index);
        grants
            .iter()
            .for_each(|it| file.mapped.notes()[it.index as usize].since.store(now, Relaxed));
        Self { file, holder, grants, handle: PhantomData }
    }

    /// Which permit this is, from 0, or the lowest of several. No other holder has the same, so it can
    /// pick a resource.
    pub fn index(&self) -> u32 {
        self.grants[0].index
    }

    /// The index of each permit, lowest first.
    pub fn indices(&self) -> impl ExactSizeIterator<Item = u32> {
        self.grants.iter().map(|grant| grant.index)
    }

    /// Whether the last holder of this permit, or of any of several, ended without giving it back.
    pub fn previous_holder_died(&self) -> bool {
        self.abandoned().next().is_some()
    }

    /// The indices of the permits whose last holder ended without giving them back.
    pub fn abandoned(&self) -> impl Iterator<Item = u32> {
        self.grants.iter().filter(|grant| grant.abandoned).map(|grant| grant.index)
    }

    /// Gives the permit back, and has its next holder told that this one died.
    pub fn abandon(mut self) {
        for grant in self.take_own() {
            self.file.pool().abandon(self.holder, grant.index);
        }
    }

    /// Leaves the permits with the handle.
    #[cfg(feature = "c-api")]
    pub(crate) fn keep(mut self) {
        self.grants.clear();
    }

    #[doc(hidden)]
    pub fn deputy(&self) -> Deputy<'_> {
        Deputy::new(&self.file, self.holder, &self.grants)
    }

    /// None in a forked child.
    fn take_own(&mut self) -> Vec<Grant> {
        let is_ours = self.file.holder() == Some(self.holder);
        if is_ours { std::mem::take(&mut self.grants) } else { Vec::new() }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        for grant in self.take_own() {
            self.file.pool().release(self.holder, grant.index);
        }
    }
}
