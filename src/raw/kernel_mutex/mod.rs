//! The mutexes whose lock word names its holder to the kernel: process-shared, robust, priority
//! inheritance and priority ceiling, each with any of POSIX's types.
//!
//! `word` and `inherit` are the two protocols on that word, and say who can starve. `protect` adds
//! the ceiling, `home` the PID namespace, and this file what else only the holder writes.
//!
//! | `health` | Meaning |
//! |---|---|
//! | `SOUND` | Nothing is wrong. |
//! | `INCONSISTENT` | A holder died, and nobody has vouched for the data since. Lockers are told. |
//! | `LOST` | Unlocked while `INCONSISTENT`, or not robust and its holder died. Nobody gets it. |
//!
//! - Whenever the word of a robust mutex names a thread, the mutex is on that thread's robust list
//!   or is its pending operation.
//! - In a forked child, the word of a held private mutex names a thread of the parent. `forked`
//!   keeps waiters off it until the holder has put in its new id.

mod home;
mod inherit;
mod protect;
pub mod word;

use core::ffi::c_int;

use self::home::Home;
pub use self::word::Wait;
use self::word::{DIED, Handover, Locker, Word};
use super::condvar::WaitMutex;
use super::fork_generation::ForkGeneration;
use super::posix_mutex::{ERRORCHECK, INHERIT, PROTECT, RECURSIVE, ROBUST, SHARED, TYPE_BITS};
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::Nanos;
use crate::sys::futex::{ALL, Futex, Scope, Wake};
use crate::sys::robust_list::{Links, RobustList};
use crate::sys::{Errno, ceiling, pi_futex, thread};

const SOUND: u32 = 0;
const INCONSISTENT: u32 = 1;
const LOST: u32 = 2;

#[derive(Debug, Default)]
#[repr(C)]
pub struct KernelMutex {
    word: Word,
    /// The holder's identity, which unlike its kernel id survives `fork`. 0 after an unlock.
    owner: AtomicU64,
    kind: u32,
    /// How many times more than once the holder has locked it.
    depth: AtomicU32,
    links: Links,
    health: AtomicU32,
    ceiling: AtomicU32,
    generation: ForkGeneration,
    forked: AtomicU32,
    census: AtomicU32,
    /// In a robust mutex, its [`Home`]. In another, how many condvar waits will lock it again.
    users: AtomicU32,
}

#[cfg(not(loom))]
const _: () = {
    assert!(core::mem::offset_of!(KernelMutex, kind) == super::posix_mutex::KIND_OFFSET);
    assert!(core::mem::offset_of!(KernelMutex, links) == Links::OFFSET);
};

impl KernelMutex {
    /// `kind` is a type with flags from `posix_mutex`. Fails with `ENOTSUP` if the kernel lacks
    /// what they need, and with `EINVAL` on a bad ceiling.
    pub fn new(kind: u32, ceiling: c_int) -> Result<Self, Errno> {
        let mutex = Self { kind, ..Self::default() };
        mutex.robust_list()?;
        if mutex.is(INHERIT) && !pi_futex::is_supported() {
            return Err(libc::ENOTSUP);
        }
        if mutex.is(PROTECT) {
            mutex.ceiling.store(ceiling::checked(ceiling)?, Relaxed);
        }
        Ok(mutex)
    }

    fn is(&self, flags: u32) -> bool {
        self.kind & flags != 0
    }

    fn has_type(&self, mutex_type: u32) -> bool {
        self.kind & TYPE_BITS == mutex_type
    }

    /// The kernel announces a death to shared sleepers only.
    fn scope(&self) -> Scope {
        if self.is(SHARED | ROBUST) { Scope::Shared } else { Scope::Private }
    }

    fn robust_list(&self) -> Result<Option<RobustList>, Errno> {
        self.is(ROBUST).then(|| RobustList::of_this_thread(self.is(INHERIT))).transpose()
    }

    fn home(&self) -> Option<Home<'_>> {
        (self.is(SHARED) && self.is(ROBUST)).then_some(Home(&self.users))
    }

    /// Comes before `is_mine` on the way in, as the holder may be a namesake in another namespace.
    #[inline]
    fn enter_home(&self, wait: Wait) -> Result<(), Errno> {
        self.home().map_or(Ok(()), |home| home.enter(&self.word, wait))
    }

    /// Whether the caller holds the mutex. Every operation starts here, as it deals with `fork`.
    #[inline]
    fn is_mine(&self) -> bool {
        if !self.is(SHARED) {
            self.generation.adopt(|| self.forget_ancestors());
        }
        if self.owner.load(Relaxed) != thread::identity() {
            return false;
        }
        if self.forked.load(Relaxed) != 0 {
            self.reclaim();
        }
        self.word.holder() == thread::kernel_id()
    }

    fn forget_ancestors(&self) {
        // Without an owner, the thread in the word had not got inside, or had left.
        let held = self.word.holder() != 0 && self.owner.load(Relaxed) != 0;
        self.forked.store(held.into(), Relaxed);
        self.users.store(0, Relaxed);
        if !held {
            self.word.0.fetch_and(DIED, Relaxed);
        }
    }

    /// Makes the thread that forked while holding the mutex its holder in the kernel's eyes.
    #[cold]
    fn reclaim(&self) {
        self.word.0.store(thread::kernel_id().into(), Relaxed);
        if let Ok(Some(list)) = self.robust_list() {
            list.insert(&self.links);
        }
        if self.is(PROTECT) {
            ceiling::resume(self.ceiling.load(Relaxed));
        }
        // Release pairs with the acquire in `take`.
        self.forked.store(0, Release);
        Futex::new(&self.forked, Scope::Private).wake(ALL);
    }

    /// Takes the word and notes a death. `raised` is the ceiling that the caller has entered.
    #[inline]
    fn take(&self, wait: Wait, raised: Option<u32>) -> Result<(), Errno> {
        let (id, list) = (thread::kernel_id(), self.robust_list()?);
        let caller = Caller { mutex: self, id, list, raised };
        // Acquire pairs with the release in `reclaim`.
        while self.forked.load(Acquire) != 0 {
            let (gate, deadline) = (Futex::new(&self.forked, Scope::Private), wait?);
            if caller.around_sleep(|| gate.wait(1, deadline)) == Wake::TimedOut {
                return Err(libc::ETIMEDOUT);
            }
        }
        let handover = if self.is(INHERIT) {
            let mut handover = Err(libc::EBUSY);
            caller.around_swap(|| {
                handover =
                    self.word.lock_inheriting(id, self.scope(), wait, self.has_type(ERRORCHECK));
                handover.is_ok()
            })?;
            handover
        } else {
            self.word.lock(&caller, wait)
        }?;
        if handover == Handover::Died && self.health.load(Relaxed) != LOST {
            self.health.store(if self.is(ROBUST) { INCONSISTENT } else { LOST }, Relaxed);
            self.depth.store(0, Relaxed);
        }
        Ok(())
    }

    /// Undoes `take`, and is the last access to the mutex.
    #[inline]
    fn release(&self) {
        let (scope, inherits) = (self.scope(), self.is(INHERIT));
        let list = self.robust_list().unwrap_or(None);
        self.owner.store(0, Relaxed);
        RobustList::while_pending(list, &self.links, || {
            if let Some(list) = list {
                list.remove(&self.links);
            }
            if inherits {
                self.word.unlock_inheriting(thread::kernel_id(), scope);
            } else {
                self.word.release(scope).send();
            }
        });
    }

    /// `take`, unless the mutex is lost. Each waiter that finds it so passes it on to the next.
    #[inline]
    fn take_usable(&self, wait: Wait, raised: Option<u32>) -> Result<(), Errno> {
        if self.health.load(Relaxed) != LOST {
            self.take(wait, raised)?;
            if self.health.load(Relaxed) != LOST {
                return Ok(());
            }
            self.release();
        }
        if self.is(ROBUST) {
            return Err(libc::ENOTRECOVERABLE);
        }
        loop {
            inherit::stall(Nanos::MAX, wait?)?;
        }
    }

    /// With `EOWNERDEAD`, and with no other error, the caller has the mutex.
    pub fn lock(&self, wait: Wait) -> Result<(), Errno> {
        self.enter_home(wait)?;
        if self.is_mine() {
            if self.has_type(RECURSIVE) {
                let depth = self.depth.load(Relaxed).checked_add(1).ok_or(libc::EAGAIN)?;
                self.depth.store(depth, Relaxed);
                return Ok(());
            }
            if self.has_type(ERRORCHECK) && wait != Err(libc::EBUSY) {
                return Err(libc::EDEADLK);
            }
        }
        if self.is(PROTECT) { self.take_at_ceiling(wait) } else { self.take_usable(wait, None) }?;
        self.owner.store(thread::identity(), Relaxed);
        if self.health.load(Relaxed) == SOUND { Ok(()) } else { Err(libc::EOWNERDEAD) }
    }

    /// Fails with `EPERM` unless the caller holds it. As with glibc, anyone may unlock a normal
    /// mutex that is merely shared.
    pub fn unlock(&self) -> Result<(), Errno> {
        let checked = self.is(ROBUST | INHERIT | PROTECT)
            || self.has_type(RECURSIVE)
            || self.has_type(ERRORCHECK);
        if checked && !self.is_mine() {
            return Err(libc::EPERM);
        }
        if let Some(depth) = self.depth.load(Relaxed).checked_sub(1) {
            self.depth.store(depth, Relaxed);
            return Ok(());
        }
        if self.health.load(Relaxed) == INCONSISTENT {
            self.health.store(LOST, Relaxed);
        }
        let raised = self.ceiling().ok();
        self.release();
        raised.into_iter().for_each(ceiling::leave);
        Ok(())
    }

    /// Vouches for the data after `EOWNERDEAD`. Fails with `EINVAL` for any other caller.
    pub fn make_consistent(&self) -> Result<(), Errno> {
        if !self.is_mine() || self.health.load(Relaxed) != INCONSISTENT {
            return Err(libc::EINVAL);
        }
        self.health.store(SOUND, Relaxed);
        Ok(())
    }

    /// Fails with `EBUSY` while the mutex is held or, unless it is robust, a condvar wait needs it.
    pub fn destroy(&self) -> Result<(), Errno> {
        let is_mine = self.is_mine();
        // Acquire pairs with the release in `count_user`: a wait locks before it is counted out.
        let is_awaited = !self.is(ROBUST) && self.users.load(Acquire) != 0;
        if is_mine || is_awaited || self.word.holder() != 0 { Err(libc::EBUSY) } else { Ok(()) }
    }

    /// Counts a condvar wait in or out.
    fn count_user(&self, change: i32) {
        if !self.is(ROBUST) {
            // Release pairs with the acquire in `destroy`.
            self.users.fetch_add(change as u32, Release);
        }
    }

    /// The holder of a robust mutex without priority inheritance dies.
    #[cfg(loom)]
    pub fn die(&self) {
        self.word.bury();
    }
}

/// A thread on its way into a mutex.
struct Caller<'a> {
    mutex: &'a KernelMutex,
    id: u32,
    list: Option<RobustList>,
    /// The ceiling that it has entered.
    raised: Option<u32>,
}

impl Locker for Caller<'_> {
    fn id(&self) -> u32 {
        self.id
    }

    fn scope(&self) -> Scope {
        self.mutex.scope()
    }

    fn is_shared(&self) -> bool {
        self.mutex.is(SHARED)
    }

    fn census(&self) -> &AtomicU32 {
        &self.mutex.census
    }

    #[inline]
    fn around_swap(&self, swap: impl FnOnce() -> bool) -> Result<bool, Errno> {
        let links = &self.mutex.links;
        self.mutex.home().map_or(Ok(()), Home::confirm)?;
        Ok(RobustList::while_pending(self.list, links, || {
            let taken = swap();
            if let (true, Some(list)) = (taken, self.list) {
                list.insert(links);
            }
            taken
        }))
    }

    fn rank(&self) -> u32 {
        self.raised.map_or(0, |_| ceiling::own_priority())
    }

    fn around_sleep<R>(&self, sleep: impl FnOnce() -> R) -> R {
        self.raised.into_iter().for_each(ceiling::leave);
        let wake = sleep();
        self.raised.into_iter().for_each(ceiling::resume);
        wake
    }
}

impl WaitMutex for KernelMutex {
    fn unlock(&self) -> Result<(), Errno> {
        // In a forked child, this forgets the parent's users before ours is counted.
        self.is_mine();
        self.count_user(1);
        self.unlock().inspect_err(|_| self.count_user(-1))
    }

    fn relock(&self) -> Result<(), Errno> {
        let result = self.lock(Ok(None));
        self.count_user(-1);
        result
    }
}
