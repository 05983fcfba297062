//! The bounded buffer's lock, which survives kills even among PID namespaces.
//!
//! When a thread dies in the middle of locking or unlocking, the kernel takes it for the holder if
//! the word has its id, and a thread of another namespace may have the same. So a robust lock is
//! two words, like an airlock. Threads contend for `outer`, and only its holder tries `inner`.
//!
//! | `outer` | `inner` | Meaning |
//! |---|---|---|
//! | free | free | Unlocked. |
//! | a thread | that thread | That thread is inside. |
//! | a thread | free | It is on its way in or out. |
//! | `DIED` | `DIED` or free | The holder died. |
//! | `DIED`, or another thread | a thread | The kernel was wrong, and that thread is still inside. |
//!
//! A thread is announced to the kernel only for the few instructions around a swap. For `inner` to be
//! released wrongly too, two namesakes must die within those while one thread is in the airlock.

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::event_count::EventCount;
use crate::raw::fork_generation::ForkGeneration;
use crate::raw::kernel_mutex::word::{self, Locker, Word};
use crate::raw::posix_mutex::{ROBUST, SHARED};
use crate::sys::clock::{Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope, Wake};
use crate::sys::robust_list::{Links, Rest, RobustList};
use crate::sys::{Errno, thread};

const HOLDER: u32 = word::HOLDER as u32;
const WAITERS: u32 = word::WAITERS as u32;
/// The holder of a private lock, which the kernel need not know.
const ANYBODY: u32 = 1;
/// How often a thread looks at `inner`, in case its wake-up has died.
const INNER_RECHECK: Nanos = 250 * MILLISECOND;

/// Something that the lock's users wait for.
#[repr(C)]
pub struct Event {
    pub count: EventCount,
    pub census: AtomicU32,
}

/// The events are here only because the format has them between `inner` and its links.
#[repr(C)]
pub struct RingLock {
    outer: Word,
    reserved: u64,
    kind: u32,
    /// Used only if the lock is private, and otherwise 0.
    generation: ForkGeneration,
    outer_links: Links,
    padding: u32,
    census: AtomicU32,
    inner: AtomicU32,
    zero: u32,
    pub events: [Event; 2],
    inner_links: Links,
}

#[cfg(not(loom))]
const _: () = {
    use core::mem::offset_of;
    assert!(offset_of!(RingLock, outer_links) == offset_of!(RingLock, outer) + Links::OFFSET);
    assert!(offset_of!(RingLock, inner_links) == offset_of!(RingLock, inner) + Links::OFFSET);
};

/// Proof of holding the lock. It has no destructor, because cancellation unwinds past it.
#[must_use]
pub struct Held<'a> {
    lock: &'a RingLock,
    id: u32,
    /// The caller's robust list, and what was on it before.
    list: Option<(RobustList, Rest)>,
}

impl RingLock {
    const_fn! {
        pub fn private() -> Self {
            Self::new(0)
        }
    }

    /// It survives kills if the kernel has robust lists.
    pub fn shared() -> Self {
        Self::new(if RobustList::of_this_thread(false).is_ok() { SHARED | ROBUST } else { SHARED })
    }

    const_fn! {
        fn new(kind: u32) -> Self {
            Self {
                outer: Word::new(),
                reserved: 0,
                kind,
                generation: ForkGeneration::new(),
                outer_links: Links::new(),
                padding: 0,
                census: AtomicU32::new(0),
                inner: AtomicU32::new(0),
                zero: 0,
                events: [
                    Event { count: EventCount::new(0), census: AtomicU32::new(0) },
                    Event { count: EventCount::new(0), census: AtomicU32::new(0) },
                ],
                inner_links: Links::new(),
            }
        }
    }

    pub fn scope(&self) -> Scope {
        if self.kind & SHARED == 0 { Scope::Private } else { Scope::Shared }
    }

    /// Takes the lock, also from a dead holder, or one that `fork` left behind. Fails with
    /// `ETIMEDOUT`, or with `ENOTSUP` if the caller lacks the robust list that the creator had.
    #[inline]
    pub fn lock(&self, deadline: Option<Deadline>) -> Result<Held<'_>, Errno> {
        let id = if self.scope() == Scope::Private {
            self.generation.adopt(|| self.outer.reset());
            ANYBODY
        } else {
            thread::kernel_id()
        };
        let list =
            (self.kind & ROBUST != 0).then(|| RobustList::of_this_thread(false)).transpose()?;
        let held = Held { lock: self, id, list: list.map(|l| (l, l.rest())) };
        self.outer.lock(&held, Ok(deadline))?;
        match list.map_or(Ok(()), |list| self.lock_inner(held.id, list, deadline)) {
            Ok(()) => Ok(held),
            Err(error) => {
                held.unlock_outer();
                Err(error)
            }
        }
    }

    fn lock_inner(
        &self,
        id: u32,
        list: RobustList,
        deadline: Option<Deadline>,
    ) -> Result<(), Errno> {
        let futex = Futex::new(&self.inner, Scope::Shared);
        loop {
            let state = self.inner.load(Relaxed);
            if state & HOLDER == 0 {
                // Acquire pairs with the release in `Held::unlock`.
                let swap =
                    || self.inner.compare_exchange(state, id | state & WAITERS, Acquire, Relaxed);
                if take_robustly(list, &self.inner_links, || swap().is_ok()) {
                    return Ok(());
                }
            } else if self.inner.compare_exchange(state, state | WAITERS, Relaxed, Relaxed).is_ok()
                && futex.wait_at_most(state | WAITERS, INNER_RECHECK, deadline) == Wake::TimedOut
            {
                return Err(libc::ETIMEDOUT);
            }
        }
    }

    /// A namesake of the holder dies while it tries `outer`.
    #[cfg(loom)]
    pub fn bury_wrongly(&self) {
        self.outer.bury();
    }
}

/// Runs `swap`, and if that takes a word, has the kernel release it when the thread dies.
#[inline]
fn take_robustly(list: RobustList, links: &Links, swap: impl FnOnce() -> bool) -> bool {
    RobustList::while_pending(Some(list), links, || swap().then(|| list.push(links)).is_some())
}

impl Held<'_> {
    #[inline]
    pub fn unlock(self) {
        if let Some((list, _)) = self.list {
            let RingLock { inner, inner_links, outer_links, .. } = self.lock;
            let state = RobustList::while_pending(Some(list), inner_links, || {
                list.pop(inner_links, Rest::at(outer_links));
                // Release pairs with the acquire in `lock_inner`.
                inner.swap(0, Release)
            });
            if state & WAITERS != 0 {
                Futex::new(inner, Scope::Shared).wake(ALL);
            }
        }
        self.unlock_outer();
    }

    #[inline]
    fn unlock_outer(self) {
        let RingLock { outer, outer_links, .. } = self.lock;
        let wake_up = RobustList::while_pending(self.list.map(|(l, _)| l), outer_links, || {
            if let Some((list, rest)) = self.list {
                list.pop(outer_links, rest);
            }
            // If the kernel has released it for us, it may be another's by now.
            (outer.holder() == self.id).then(|| outer.release(self.lock.scope()))
        });
        if let Some(wake_up) = wake_up {
            wake_up.send();
        }
    }
}

impl Locker for Held<'_> {
    fn id(&self) -> u32 {
        self.id
    }

    fn scope(&self) -> Scope {
        self.lock.scope()
    }

    fn is_shared(&self) -> bool {
        self.scope() == Scope::Shared
    }

    fn census(&self) -> &AtomicU32 {
        &self.lock.census
    }

    #[inline]
    fn around_swap(&self, swap: impl FnOnce() -> bool) -> Result<bool, Errno> {
        Ok(match self.list {
            Some((list, _)) => take_robustly(list, &self.lock.outer_links, swap),
            None => swap(),
        })
    }
}
