//! Who holds permits and who waits, for people to read.

use core::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::host::{Holder, Host};
use super::{Error, Permits};
use crate::sys::shm::peer;

/// A look at [`Permits`], which may be out of date at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// How many more permits may be taken.
    pub available: u32,
    /// How many threads are asleep waiting for one.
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
    /// When it was taken. A file of version 1 does not say.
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
}

fn time(nanos: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)
}

impl Permits {
    /// How many more permits may be taken, after those of dead holders have been freed.
    pub fn available(&self) -> Result<u32, Error> {
        let pool = self.pool();
        pool.sweep().map(|()| pool.available() as u32).map_err(Error::os)
    }

    /// Who holds the permits and who waits, after those of dead holders have been freed.
    pub fn status(&self) -> Result<Status, Error> {
        let pool = self.pool();
        pool.sweep().map_err(Error::os)?;
        let mut line: Vec<_> = pool.queue().all().collect();
        line.sort_by_key(pool.queue().order());
        let (mut waiters, mut queue) = (pool.signal().sleepers(), Vec::new());
        for slot in line.iter().map(|waiter| waiter.slot) {
            let Some(owner) = slot.owner() else { continue };
            let asleep = slot.futex().sleepers();
            if asleep > 0 || pool.host.is_alive(owner, None).map_err(Error::os)? {
                let (pid, is_local) = (owner.process_id(), pool.host.is_local(owner));
                queue.push(Waiting { pid, is_local, since: time(slot.since.load(Relaxed)) });
                waiters += asleep;
            }
        }
        let held: Vec<_> =
            pool.holders().map(|(index, holder)| self.holding(index, holder)).collect();
        let available = self.count().saturating_sub(held.len() as u32);
        Ok(Status { available, waiters, held, queue })
    }

    fn holding(&self, index: u32, holder: Holder) -> Holding {
        let presence = self.pool().host;
        let (taker, is_local) = (holder.process_id(), presence.is_local(holder));
        let deputy = presence.deputy(holder, index).flatten();
        let deputy = deputy.filter(|_| is_local && !peer::is_running(taker));
        let note = presence.mapped.notes().get(index as usize);
        let since = note.map(|note| time(note.since.load(Relaxed)));
        Holding { index, pid: deputy.map_or(taker, peer::Peer::id), is_local, since }
    }

    /// Whether every permit is held, and `test` is true of each. It looks for no dead holder.
    #[doc(hidden)]
    pub fn is_held_only_by(&self, mut test: impl FnMut(Holding) -> bool) -> bool {
        let pool = self.pool();
        pool.available() == 0
            && pool.holders().all(|(index, holder)| test(self.holding(index, holder)))
    }

    /// Whether no living process holds a permit or waits for one.
    pub fn is_idle(&self) -> Result<bool, Error> {
        let pool = self.pool();
        // The queue comes first: a waiter takes its permit before it leaves.
        let waiters = pool.queue().all().filter_map(|waiter| Some((waiter.slot.owner()?, None)));
        let holders = core::iter::once_with(|| pool.holders()).flatten();
        for (holder, permit) in waiters.chain(holders.map(|(index, holder)| (holder, Some(index))))
        {
            if pool.host.is_alive(holder, permit).map_err(Error::os)? {
                return Ok(false);
            }
        }
        Ok(pool.signal().sleepers() == 0)
    }
}
