//! The process-private mutex. This file takes and releases it, and `waiter` waits for it.
//!
//! # State
//!
//! | `lock` | Meaning |
//! |---|---|
//! | `FREE` | Anybody may take it. |
//! | `HELD` | Only an unlock changes this, always with a plain store. |
//! | `RESERVED` | Free, but newcomers leave it to a waiter for a moment. A try-lock takes it. |
//!
//! | Field of `queue` | Meaning |
//! |---|---|
//! | next: `Nothing` | No waiter needs an unlock's help. |
//! | next: `Parked` | The next unlock wakes the sleeper that the kernel picks, by priority and then by age. |
//! | next: `ParkedFirst` | The same, for the sleeper that the kernel picked last. Nobody has parked since. |
//! | next: `Woken` | A wake-up is in flight. Its waiter parks again, or asks for the next as it leaves. |
//! | next: `Napping` | The same, but that waiter keeps away on purpose, and wakes by its own timer. |
//! | demand | A waiter is out of patience, and spins. The next unlock reserves the lock. |
//! | time | When the queue last moved. Only fairness depends on it. |
//! | waiters | How many there are. Too high after `fork`, or if one never returns, which costs wake-ups. |
//!
//! All but the last are the futex.
//!
//! # Why nobody waits for an absent thread
//!
//! - Nothing but `HELD` keeps a thread out. A reservation is only a courtesy, of bounded cost.
//! - A thread that parks asks for a wake-up even if another is in flight, and an unlock wakes the
//!   next sleeper when the one in flight is [`OVERDUE`].
//! - An unlock reads `queue` and then stores to `lock`, which saves a locked instruction but misses
//!   a waiter that parks in between. So that waiter looks at `lock` again before it sleeps. If the
//!   holder was stalled just there, the next unlock wakes it, or else its own timeout.

mod queue;
mod waiter;

use self::queue::{Next, Queue};
use self::waiter::Waiter;
use super::spin;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{self, Deadline, MICROSECOND, Nanos};
use crate::sys::futex::{Futex, Scope};
use crate::sys::process;

const FREE: u32 = 0;
const HELD: u32 = 1;
const RESERVED: u32 = 2;

/// How long newcomers may barge before a waiter demands the lock.
pub const PATIENCE: Nanos = 400 * MICROSECOND;
/// How long the queue may stand still before an unlock acts for it. This costs more than a demand,
/// as the lock idles while a sleeper wakes.
pub const OVERDUE: Nanos = 2 * PATIENCE;

/// The futex bits of a sleeper. One that the kernel has picked before has both.
const ANY_SLEEPER: u32 = 1;
const FIRST_SLEEPER: u32 = 2;

/// The low bits of `unlocks` count from the last wake-up, and the others from the start.
const SINCE_WAKE_BITS: u32 = 10;
const SINCE_WAKE: u32 = (1 << SINCE_WAKE_BITS) - 1;
const UNLOCK: u32 = (1 << SINCE_WAKE_BITS) + 1;

/// All-zero bytes are a free mutex. `Fields` is room for what glibc keeps after its lock word.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Mutex<Fields = ()> {
    lock: AtomicU32,
    pub(super) fields: Fields,
    /// Two counts of unlocks, which only steer the policy: any value is safe.
    unlocks: AtomicU32,
    queue: AtomicU64,
}

impl Mutex {
    const_fn! {
        pub fn new() -> Self {
            Self {
                lock: AtomicU32::new(FREE),
                fields: (),
                unlocks: AtomicU32::new(0),
                queue: AtomicU64::new(0),
            }
        }
    }

    /// A mutex whose counts are about to wrap.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { unlocks: AtomicU32::new(u32::MAX), ..Self::new() }
    }

    /// A mutex with a wake-up in flight to a waiter that will never return.
    #[cfg(loom)]
    pub fn deserted() -> Self {
        let queue = Queue(0).joined().with(Next::Woken).moved_at(clock::now());
        Self { queue: AtomicU64::new(queue.0), ..Self::new() }
    }

    /// Whether a sleeper has asked for a wake-up that no unlock has sent yet.
    #[cfg(loom)]
    pub fn owes_wake_up(&self) -> bool {
        self.queue().is_parked()
    }
}

impl<Fields> Mutex<Fields> {
    /// Whether a thread holds it.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.lock.load(Relaxed) == HELD
    }

    /// Takes the lock if it is `FREE`.
    #[inline(always)]
    pub fn grab(&self) -> bool {
        if !process::is_single_threaded() {
            // Acquire pairs with the releases in `unlock` and `unlock_for_waiters`.
            return self.lock.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok();
        }
        if self.lock.load(Relaxed) != FREE {
            core::hint::cold_path();
            return false;
        }
        self.lock.store(HELD, Relaxed);
        // Keeps the critical section after the store, as a signal handler sees it.
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        true
    }

    /// Takes the lock unless a thread holds it. Failing leaves the holder's cache line shared.
    #[inline]
    pub fn try_lock(&self) -> bool {
        // Acquire as in `grab`.
        self.lock.fetch_update(Acquire, Relaxed, |lock| (lock != HELD).then_some(HELD)).is_ok()
    }

    /// [`grab`](Self::grab), for a caller that polls.
    #[inline(always)]
    fn grab_politely(&self) -> bool {
        self.lock.load(Relaxed) == FREE && self.grab()
    }

    #[inline(always)]
    pub fn lock(&self) {
        if !self.grab() {
            self.lock_contended(None);
        }
    }

    /// False if the deadline passed first.
    #[inline]
    pub fn lock_until(&self, deadline: Deadline) -> bool {
        self.grab() || self.lock_contended(Some(deadline))
    }

    /// For a caller whose [`grab`](Self::grab) has failed. False if the deadline passed first.
    #[cold]
    pub(super) fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        let is_passive = spin::give_way(self, || self.progress());
        !is_passive && spin::for_lock(|| self.grab_politely())
            || Waiter::join(self, deadline, is_passive).wait()
    }

    /// Any thread may unlock. Unlocking a free mutex does nothing.
    #[inline(always)]
    pub fn unlock(&self) {
        let unlocks = self.unlocks.load(Relaxed).wrapping_add(UNLOCK);
        self.unlocks.store(unlocks, Relaxed);
        let queue = self.queue();
        // While a wake-up is in flight, the clock is read at the 1st, 2nd, 4th... unlock after it.
        let reads_clock = || unlocks & unlocks.wrapping_sub(1) & SINCE_WAKE == 0;
        if !queue.is_quiet() && (queue.has_request() || reads_clock()) {
            return self.unlock_for_waiters();
        }
        // Release pairs with the acquire of whoever takes the lock next.
        self.lock.store(FREE, Release);
    }

    #[cold]
    fn unlock_for_waiters(&self) {
        if !self.is_locked() {
            return;
        }
        let futex = self.futex();
        let (mut wakes, mut reserves) = (false, false);
        let seen = self.update(|queue| {
            let is_overdue = queue.age() >= OVERDUE;
            wakes = queue.is_parked() || queue.is_on_its_way() && is_overdue;
            reserves = queue.has_demand() || queue.is_parked() && is_overdue;
            let next = if wakes { queue.with(Next::Woken) } else { queue };
            if reserves {
                next.with_demand(false).moved_at(clock::now())
            } else if wakes && is_overdue {
                // The sleeper after the absent one may demand at once.
                next.moved_at(clock::now() - PATIENCE)
            } else {
                next
            }
        });
        if wakes {
            self.unlocks.store(self.unlocks.load(Relaxed) & !SINCE_WAKE, Relaxed);
        }
        // Release as in `unlock`.
        self.lock.store(if reserves { RESERVED } else { FREE }, Release);
        if wakes && !(seen.is(Next::ParkedFirst) && futex.lanes(FIRST_SLEEPER).wake(1) > 0) {
            futex.wake(1);
        }
    }

    /// Counts unlocks, roughly. It wraps at [`spin::PROGRESS_BITS`].
    #[inline(always)]
    pub fn progress(&self) -> u32 {
        const { assert!(SINCE_WAKE_BITS + spin::PROGRESS_BITS == u32::BITS) };
        self.unlocks.load(Relaxed) >> SINCE_WAKE_BITS
    }

    #[inline(always)]
    fn queue(&self) -> Queue {
        Queue(self.queue.load(Relaxed))
    }

    /// Applies `change` to `queue`, and returns what it was.
    #[inline]
    fn update(&self, mut change: impl FnMut(Queue) -> Queue) -> Queue {
        let changed = |word| Some(change(Queue(word)).0).filter(|&next| next != word);
        let (Ok(word) | Err(word)) = self.queue.fetch_update(Relaxed, Relaxed, changed);
        Queue(word)
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.queue, Scope::Private)
    }
}
