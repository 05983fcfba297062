//! The process-private mutex. This file takes and releases it, and `waiter` waits for it.
//!
//! # State
//!
//! | `lock` | Meaning |
//! |---|---|
//! | `FREE` | Anybody may take it. |
//! | `HELD` | Only an unlock changes this, always with plain stores. |
//! | `RELEASING` | Still held, but the unlock may have read `queue` already. |
//! | `RESERVED` | Free, but newcomers leave it to a waiter for a moment. A try-lock takes it. |
//!
//! | Field of `queue` | Meaning |
//! |---|---|
//! | next: 0 | No waiter needs an unlock's help. |
//! | next: `Parked` | The next unlock wakes the sleeper that the kernel picks, by priority and then by age. |
//! | next: `Woken` | A wake-up is in flight. Its waiter parks again, or asks for the next as it leaves. |
//! | next: `Napping` | The same, but that waiter keeps away on purpose, and wakes by its own timer. |
//! | crowded | Not 0: woken waiters turn passive. A surplus thread sets it to 3, and each that leaves takes 1. |
//! | heartbeat | Counts the spans of naps. A waiter relies on a nap only after it has seen this change. |
//! | time | When the queue last moved. Only fairness depends on it. |
//! | turns | So many of the next unlocks reserve the lock. Any value is safe. |
//! | waiters | How many there are. Too high after `fork`, or if one never returns, which costs wake-ups. |
//!
//! The first four fields are the futex.
//!
//! # Why nobody starves
//!
//! - After [`PATIENCE`], a woken waiter demands one turn while it spins, so the lock never idles.
//! - If that fails, an unlock reserves the lock for the first sleeper once the queue is [`OVERDUE`].
//! - A waiter that is overtaken goes to the back of the kernel's queue. If that keeps happening, it
//!   demands a turn for everybody, and so gets its own.
//!
//! # Why nobody waits for an absent thread
//!
//! - Nothing but a holder keeps a thread out. A reservation is only a courtesy, of bounded cost.
//! - A thread that parks asks for a wake-up even if another is in flight, and an unlock wakes the
//!   next sleeper when the one in flight is [`OVERDUE`].
//! - An unlock reads `queue` between two plain stores, which saves a locked instruction but misses a
//!   waiter that parks just then. So a waiter looks at `lock` again before it sleeps, and sleeps only
//!   in short spans while that says `RELEASING`. No processor promises how soon a store shows, so
//!   every other sleep has a timeout too, as a backstop.

mod fair;
mod queue;
mod waiter;

use core::sync::atomic::compiler_fence;

use self::queue::{Next, Queue};
use self::waiter::Waiter;
pub use super::spin::PATIENCE;
use super::spin::{self, Contest};
use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{self, Deadline, Nanos};
use crate::sys::futex::{Futex, Scope};
use crate::sys::process;

const FREE: u32 = 0;
const HELD: u32 = 1;
const RESERVED: u32 = 2;
const RELEASING: u32 = HELD | 2;

/// How long the queue may stand still before an unlock acts for it. This costs more than a demand,
/// as the lock idles while a sleeper wakes.
pub const OVERDUE: Nanos = 2 * PATIENCE;

const LONG_QUEUE: u64 = 6;
const FEW_UNLOCKS: u32 = 4;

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
        let queue = Queue(queue::WAITER).with(Next::Woken).moved_at(clock::now());
        Self { queue: AtomicU64::new(queue.0), ..Self::new() }
    }

    /// Whether a sleeper has asked for a wake-up that no unlock has sent yet.
    #[cfg(loom)]
    pub fn owes_wake_up(&self) -> bool {
        self.queue().is(Next::Parked)
    }
}

impl<Fields> Mutex<Fields> {
    /// Whether a thread holds it.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.lock.load(Relaxed) & HELD != 0
    }

    /// Takes the lock if it is `FREE`.
    #[inline(always)]
    pub fn grab(&self) -> bool {
        if !process::is_single_threaded() {
            // Acquire pairs with the releases in `unlock` and `unlock_for_waiters`.
            return self.lock.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok();
        }
        // Only for the layout: this path can spare a jump, as it has no locked instruction.
        core::hint::cold_path();
        if self.lock.load(Relaxed) != FREE {
            return false;
        }
        self.lock.store(HELD, Relaxed);
        // Keeps the critical section after the store, as a signal handler sees it.
        compiler_fence(SeqCst);
        true
    }

    /// Takes the lock unless a thread holds it. Failing leaves the holder's cache line shared.
    #[inline]
    pub fn try_lock(&self) -> bool {
        // Acquire as in `grab`.
        self.lock.fetch_update(Acquire, Relaxed, |lock| (lock & HELD == 0).then_some(HELD)).is_ok()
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
        self.try_lock() || self.lock_contended(Some(deadline))
    }

    /// For a caller whose [`grab`](Self::grab) has failed. False if the deadline passed first.
    #[cold]
    pub(super) fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
        let progress = || self.progress();
        let contest = match spin::give_way(self, progress) {
            true => Contest::Surplus,
            false => spin::for_busy_lock(self, progress, || self.grab_politely()),
        };
        contest == Contest::Won || Waiter::join(self, deadline, contest == Contest::Surplus).wait()
    }

    /// Any thread may unlock. Unlocking a free mutex does nothing.
    #[inline(always)]
    pub fn unlock(&self) {
        self.lock.store(RELEASING, Relaxed);
        // Keeps that store before the look at `queue`, as far as the compiler goes.
        compiler_fence(SeqCst);
        let unlocks = self.unlocks.load(Relaxed).wrapping_add(UNLOCK);
        self.unlocks.store(unlocks, Relaxed);
        let queue = self.queue();
        // To find an overdue wake-up, the clock is read at the 1st, 2nd, 4th... unlock after the last.
        let reads_clock = || unlocks & unlocks.wrapping_sub(1) & SINCE_WAKE == 0;
        if !queue.is_empty() {
            core::hint::cold_path();
            if queue.is(Next::Parked) || queue.turns() > 0 || reads_clock() {
                return self.unlock_for_waiters();
            }
        }
        // Release pairs with the acquire of whoever takes the lock next.
        self.lock.store(FREE, Release);
    }

    #[cold]
    fn unlock_for_waiters(&self) {
        let futex = self.futex();
        let (mut wakes, mut reserves) = (false, false);
        self.update(|queue| {
            let is_overdue = queue.age() >= OVERDUE;
            wakes = queue.is(Next::Parked) || queue.is_on_its_way() && is_overdue;
            reserves = queue.turns() > 0 || queue.is(Next::Parked) && is_overdue;
            let next = if wakes { queue.with(Next::Woken) } else { queue };
            if reserves {
                next.with_turns(queue.turns().saturating_sub(1)).moved_at(clock::now())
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
        if wakes {
            futex.wake(1);
        }
    }

    /// Whether the lock has hardly been used since the last wake-up, though many wait. Such a queue
    /// moves at one wake-up's delay for each thread, so a woken waiter then starts a second chain.
    fn idles_for_sleepers(&self) -> bool {
        let queue = self.queue();
        queue.waiters() > LONG_QUEUE
            && !queue.is_crowded()
            && !self.is_locked()
            && self.unlocks.load(Relaxed) & SINCE_WAKE < FEW_UNLOCKS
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

    /// Replaces `queue` if it is still `old`.
    fn change(&self, old: Queue, new: Queue) -> bool {
        self.update(|queue| if queue == old { new } else { queue }) == old
    }

    fn futex(&self) -> Futex {
        Futex::low_half(&self.queue, Scope::Private)
    }
}
