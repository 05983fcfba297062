//! The process-private mutex. This file takes it and `unlock` releases it. A thread that has to wait
//! goes through `line`, and at its front through `heir`.
//!
//! # State
//!
//! | Bits of `state` | Meaning |
//! |---|---|
//! | `HEIR` | A sleeper answered the last call, and is first in line. `TURN` names it. |
//! | `HEIR_ASLEEP` | The heir sleeps, and the next unlock wakes it. |
//! | `NAPPING` | With `HEIR_ASLEEP`: the heir wakes by itself soon, so only a holder that is about to block wakes it. |
//! | `DEMAND` | The heir is out of patience. |
//! | `GRANTED` | Released, but kept `LOCKED` for the heir, or for whoever answers the call. |
//! | `LAPSED` | A grant went stale. Until the line shows life, only `DEMAND` gets another. |
//! | `PORCH` | Signalled condvar waiters may sleep on `porch`. Too often set costs a wake-up. |
//! | `FENCED` | Unlocking takes a locked instruction, and so misses no waiter. |
//! | `QUEUED` | `SLEEPERS` is not 0. |
//! | `APART` | The heir came from a long line, and sleeps in another of the kernel's queues. |
//! | `TURN` | Counts calls and answers, and may wrap. Odd (`CALLED`): a wake-up is in flight. |
//! | `SLEEPERS` | How many threads are in line behind the heir. |
//! | `LOCKED` | Held, or granted. It has the top byte to itself. |
//!
//! The rows down to `TURN` are the futex. The line is the kernel's queue on it, so real-time threads
//! are called by priority and the rest in order.
//!
//! - While there are sleepers, the mutex is `LOCKED`, `CALLED`, has a `HEIR`, or is not `FENCED`.
//! - Nobody is called while `CALLED` or `HEIR` is set: one wake-up is in flight at most.
//! - Newcomers barge until the line has not moved for [`PATIENCE`]; then it is granted the lock.
//! - A grant or an heir that goes stale is overruled, since its thread may sit in a signal handler
//!   that waits for us.
//!
//! # Unlocking with a plain store
//!
//! Without `FENCED`, an unlock that finds nobody to wake just stores 0 in the top byte, which halves
//! the mutex's cost. It misses whoever goes to sleep between its look and its store. So:
//!
//! - A thread that sleeps without `FENCED` patrols: it looks again after a doubling timeout.
//! - Only a holder changes `FENCED`, so no plain store is under way while it is set. It sets it when
//!   it wakes a waiter or has been one, and clears it after a run of unlocks that woke nobody.
//! - Sleepers from before that do not patrol, but they are behind a call or an heir. That thread
//!   takes the lock and sets `FENCED` again, or times out and calls the next itself.

mod heir;
mod line;
mod porch;
mod state;
mod unlock;

use self::state::*;
use super::lineage::Lineage;
use crate::arch::Ordering::{Acquire, Relaxed};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{self, Deadline, MICROSECOND, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Scope};
use crate::sys::process;

/// The low bits of `hints` count spinners; the rest is when the line last moved.
const SPINNERS: u32 = 0xff;

/// The futex lanes of the line and of the heir.
const LINE_LANE: u32 = 1;
const HEIR_LANE: u32 = 2;
const APART_LANE: u32 = 4;

/// How long newcomers may overtake the first in line. Waking it brings this to half a millisecond.
pub const PATIENCE: Nanos = 400 * MICROSECOND;
/// How long a grant or an heir may stand still.
const STALE: Nanos = 10 * MILLISECOND;

/// The time in the upper bits of `hints`: units of 1,024 ns, wrapping after 17 seconds.
fn timestamp() -> u32 {
    (clock::now() >> 2) as u32 & !SPINNERS
}

/// All-zero bytes are a free mutex.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Mutex {
    state: AtomicU64,
    /// Counts unlocks. Any value is safe.
    releases: AtomicU32,
    /// At least the number of condvar waiters asleep on this word. Each unlock wakes one.
    porch: AtomicU32,
    /// For `PosixMutex`, where glibc's initializers put it. The profiler may set its high bits.
    pub(super) kind: AtomicU32,
    lineage: Lineage,
    /// Only steers spinning and fairness: any value is safe.
    hints: AtomicU32,
    /// For `PosixMutex`.
    pub(super) depth: AtomicU32,
}

impl Mutex {
    const_fn! {
        pub fn new() -> Self {
            Self {
                state: AtomicU64::new(0),
                releases: AtomicU32::new(0),
                porch: AtomicU32::new(0),
                kind: AtomicU32::new(0),
                lineage: Lineage::new(),
                hints: AtomicU32::new(0),
                depth: AtomicU32::new(0),
            }
        }
    }

    /// A mutex that threads have slept on, one call before its counter wraps.
    #[cfg(loom)]
    pub fn worn() -> Self {
        Self { state: AtomicU64::new((TURN - CALLED) | FENCED), ..Self::new() }
    }

    /// A [`worn`](Self::worn) mutex whose next unlock may bring back the plain store.
    #[cfg(loom)]
    pub fn calming() -> Self {
        Self { releases: AtomicU32::new(u32::MAX), ..Self::worn() }
    }

    /// Whether a thread holds it. A lock on its way to a waiter does not count.
    #[inline]
    pub fn is_locked(&self) -> bool {
        is_held(self.state.load(Relaxed))
    }

    /// Takes the lock if it is free.
    #[inline(always)]
    pub fn grab(&self) -> bool {
        if !process::is_single_threaded() {
            // Acquire pairs with the releases in `unlock`.
            return self.state.claim_top_byte(LOCKED, Acquire);
        }
        if !self.state.is_top_byte_clear() {
            core::hint::cold_path();
            return false;
        }
        self.state.store_top_byte(LOCKED, Relaxed);
        // Keeps the critical section after the store, as a signal handler sees it.
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        true
    }

    /// [`grab`](Self::grab) for a caller that polls: it leaves a holder's cache line shared.
    #[inline(always)]
    fn grab_politely(&self) -> bool {
        self.state.is_top_byte_clear() && self.grab()
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        self.grab_politely() || self.take_stale_grant()
    }

    #[cold]
    fn take_stale_grant(&self) -> bool {
        if self.state.load(Relaxed) & GRANTED == 0 {
            return self.grab_politely();
        }
        self.adopt();
        let take = |state| match state & (LOCKED | GRANTED) {
            0 => Some(state | LOCKED),
            LOCKED => None,
            _ => (self.line_age() >= STALE).then_some(state & !GRANTED | LAPSED),
        };
        // Acquire pairs with the releases in `unlock`.
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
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

    /// Forgets waiters that did not come along through `fork`, and any grant to them.
    fn adopt(&self) {
        self.lineage.adopt(|| {
            self.hints.store(0, Relaxed);
            self.porch.store(0, Relaxed);
            let kept = |state| Some(state & if is_held(state) { LOCKED | FENCED } else { FENCED });
            let _ = self.state.fetch_update(Relaxed, Relaxed, kept);
        });
    }

    /// Counts unlocks, and may wrap.
    #[inline(always)]
    pub(super) fn releases(&self) -> u32 {
        self.releases.load(Relaxed)
    }

    /// Where the line sleeps.
    fn line(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private).lanes(LINE_LANE)
    }

    /// Where the heir sleeps. To wake it, the kernel walks past every sleeper in its queue, and a
    /// shared futex on the same word has another queue.
    fn bed(&self, state: u64) -> Futex {
        match state & APART != 0 {
            true => Futex::low_half(&self.state, Scope::Shared).lanes(APART_LANE),
            false => Futex::low_half(&self.state, Scope::Private).lanes(HEIR_LANE),
        }
    }

    fn line_age(&self) -> Nanos {
        let moved = self.hints.load(Relaxed) & !SPINNERS;
        Nanos::from(timestamp().wrapping_sub(moved)) << 2
    }

    fn note_line_moved(&self) {
        let now = timestamp();
        let _ = self.hints.fetch_update(Relaxed, Relaxed, |hints| Some(now | hints & SPINNERS));
    }
}
