//! Who holds permits and who waits, for people to read.

use core::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::host::{Holder, Host};
use super::presence::Presence;
use super::{Error, Permits};
use crate::sys::shm::pid;

/// A look at [`Permits`], which may be out of date at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// How many more permits may be taken.
    pub available: u32,
    /// How many threads wait for some.
    pub waiters: u32,
    /// The permits that are held, by index.
    pub held: Vec<Holding>,
    /// The living waiters, stopped ones included, first come first.
    pub queue: Vec<Waiting>,
}

/// A held permit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    /// The permit's [`index`](super::Permit::index).
    pub index: u32,
    /// The id of the process that took it, in that process's own PID namespace. If that was a
    /// `parkline sem run` that has been killed, it is the id of its command.
    pub pid: u32,
    /// Whether `pid` is known to be of the caller's PID namespace.
    pub is_local: bool,
    /// When it was taken. That is unknown if the name's file has been deleted since.
    pub since: Option<SystemTime>,
}

/// A thread that waits for a permit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waiting {
    /// The id of its process, in that process's own PID namespace.
    pub pid: u32,
    /// Whether `pid` is known to be of the caller's PID namespace.
    pub is_local: bool,
    /// When it began to wait.
    pub since: SystemTime,
    /// How many permits it wants.
    pub weight: u32,
}

fn time(nanos: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)
}

impl Permits {
    /// How many more permits may be taken, after those of dead holders have been freed.
    pub fn available(&self) -> Result<u32, Error> {
        let file = self.view()?;
        let pool = file.pool();
        pool.sweep().map(|()| pool.available() as u32).map_err(Error::os)
    }

    /// Who holds the permits and who waits, after those of dead holders have been freed.
    pub fn status(&self) -> Result<Status, Error> {
        let file = self.view()?;
        let pool = file.pool();
        pool.sweep().map_err(Error::os)?;
        let (mut line, mut queue) = (pool.queue().all().collect::<Vec<_>>(), Vec::new());
        line.sort_by_key(pool.queue().order());
        for waiter in line {
            let Some(owner) = waiter.slot.owner() else { continue };
            // The first test is far cheaper.
            if waiter.slot.futex().sleepers(1) > 0
                || file.is_alive(owner, None).map_err(Error::os)?
            {
                let (pid, is_local) = (owner.process_id(), file.is_local(owner));
                let since = time(waiter.slot.since.load(Relaxed));
                queue.push(Waiting { pid, is_local, since, weight: waiter.weight() as u32 });
            }
        }
        let held = holdings(&file);
        let available = file.count().saturating_sub(held.len() as u32);
        Ok(Status { available, waiters: queue.len() as u32, held, queue })
    }

    /// The permits that are held. It looks for no dead holder.
    #[doc(hidden)]
    pub fn holdings(&self) -> Result<Vec<Holding>, Error> {
        self.view().map(|file| holdings(&file))
    }

    /// Whether no living process holds a permit or waits for one.
    pub fn is_idle(&self) -> Result<bool, Error> {
        let file = self.view()?;
        let pool = file.pool();
        // The queue comes first: a waiter takes its permit before it leaves.
        let waiters = pool.queue().all().filter_map(|waiter| Some((waiter.slot.owner()?, None)));
        let holders = core::iter::once_with(|| pool.holders()).flatten();
        for (holder, permit) in waiters.chain(holders.map(|(index, holder)| (holder, Some(index))))
        {
            if file.is_alive(holder, permit).map_err(Error::os)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn holdings(file: &Presence) -> Vec<Holding> {
    let holding = |(index, holder): (u32, Holder)| {
        if holder == Holder::INHERITED {
            let pid = file.find_marks(Some(index)).iter().find_map(|mark| mark.process);
            return Holding { index, pid: pid.unwrap_or(0), is_local: pid.is_some(), since: None };
        }
        let (taker, is_local) = (holder.process_id(), file.is_local(holder));
        let deputy = file.deputy(holder, index).flatten();
        let deputy = deputy.filter(|_| is_local && !pid::is_running(taker));
        let since = Some(time(file.mapped.notes()[index as usize].since.load(Relaxed)));
        Holding { index, pid: deputy.map_or(taker, pid::StampedPid::id), is_local, since }
    };
    file.pool().holders().map(holding).collect()
}
