//! The process-private mutex. This file takes and releases it; `waiting` is the waiter's side.
//!
//! # State
//!
//! | Bits of `state` | Meaning |
//! |---|---|
//! | `HEIR_ASLEEP` | The heir sleeps, and the next unlock wakes it. |
//! | `TURN` | Counts calls and answers, and may wrap. Odd (`CALLED`): a wake-up is in flight. |
//! | `LOCKED` | Held, or granted. |
//! | `HEIR` | A sleeper answered the last call, and is first in line. `TURN` names it. |
//! | `NAPPING` | With `HEIR_ASLEEP`: the heir wakes by itself soon, so only a holder that is about to block wakes it. |
//! | `DEMAND` | The heir is out of patience. |
//! | `GRANTED` | Released, but kept `LOCKED` for the heir, or for whoever answers the call. |
//! | `PORCH` | Signalled condvar waiters may sleep on `porch`. Too often set costs a wake-up. |
//! | `LAPSED` | A grant went stale. Until the line shows life, only `DEMAND` gets another. |
//! | `SLEEPER`s | How many threads are in line behind the heir. |
//!
//! The first two rows are the futex. The line is the kernel's queue on it, so real-time threads
//! are called by priority and the rest in order.
//!
//! - While there are sleepers, the mutex is `LOCKED`, `CALLED` or has a `HEIR`.
//! - Nobody is called while `CALLED` or `HEIR` is set: one wake-up is in flight at most.
//! - Newcomers barge until the line has not moved for [`PATIENCE`]; then it is granted the lock.
//! - A grant or an heir that goes stale is overruled, since its thread may sit in a signal handler
//!   that waits for us.
//!
//! # Before anyone has slept
//!
//! While `gate` is 0, `state` is 0 or `LOCKED`, and unlocking is a plain store, which halves the
//! cost of a mutex that threads never wait for. The first sleepers count themselves in `gate`. The
//! next holder to see that moves them to `state` and makes `gate` `FENCED` for good. A holder that
//! had already read `gate` misses them, so until the fence they sleep with a doubling timeout. A
//! condvar wait, or a run of collisions, fences the mutex too.

mod waiting;

use super::lineage::Lineage;
use crate::arch::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64, prefetch_for_write};
use crate::sys::clock::{self, Deadline, MICROSECOND, MILLISECOND, Nanos};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::process;

const HEIR_ASLEEP: u64 = 1;
const CALLED: u64 = 1 << 1;
const TURN: u64 = u32::MAX as u64 & !HEIR_ASLEEP;
const LOCKED: u64 = 1 << 32;
const HEIR: u64 = 1 << 33;
const NAPPING: u64 = 1 << 34;
const DEMAND: u64 = 1 << 35;
const GRANTED: u64 = 1 << 36;
const PORCH: u64 = 1 << 37;
const LAPSED: u64 = 1 << 38;
const SLEEPER: u64 = 1 << 40;
const HEIR_BITS: u64 = HEIR | HEIR_ASLEEP | NAPPING | DEMAND;

/// In `gate`. The bits above it count early sleepers while it is clear, and unlocks once it is set.
const FENCED: u32 = 1;
const GATE_STEP: u32 = 2;
/// While the first in line is on its way, every so many unlocks look at the clock.
const CLOCK_PERIOD: u32 = if cfg!(loom) { 2 } else { 64 };

/// The low bits of `hints` count spinners; the rest is when the line last moved.
const SPINNERS: u32 = 0xff;

/// The futex lanes of the line and of the heir.
const LINE_LANE: u32 = 1;
const HEIR_LANE: u32 = 2;

/// How long newcomers may overtake the first in line. Waking it brings this to half a millisecond.
pub const PATIENCE: Nanos = 260 * MICROSECOND;
/// How long they may if it has been woken, and has no processor yet. This is over a time slice: on a
/// loaded machine, earlier grants leave the lock idle for a third of the time.
const LATE: Nanos = 5 * MILLISECOND;
/// How long a grant or an heir may stand still.
const STALE: Nanos = 10 * MILLISECOND;

fn sleepers(state: u64) -> u64 {
    state / SLEEPER
}

fn next_turn(state: u64) -> u64 {
    state & !TURN | ((state & TURN) + CALLED) & TURN
}

/// Whether an unlock has somebody to wake. It lets a napping heir lie unless `rouse` is set.
fn needs_wake(state: u64, rouse: bool) -> bool {
    if state & HEIR != 0 {
        state & HEIR_ASLEEP != 0 && (rouse || state & NAPPING == 0)
    } else {
        sleepers(state) > 0 && state & CALLED == 0
    }
}

/// The time in the upper bits of `hints`: units of 1,024 ns, wrapping after 17 seconds.
fn timestamp() -> u32 {
    (clock::now() >> 2) as u32 & !SPINNERS
}

/// All-zero bytes are a free mutex.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Mutex {
    state: AtomicU64,
    gate: AtomicU32,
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
                gate: AtomicU32::new(0),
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
        let state = AtomicU64::new(TURN - CALLED);
        Self { state, gate: AtomicU32::new(FENCED), ..Self::new() }
    }

    /// Whether a thread holds it. A lock on its way to a waiter does not count.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.state.load(Relaxed) & (LOCKED | GRANTED) == LOCKED
    }

    /// One attempt, which may fail because another bit changed.
    #[inline(always)]
    pub fn grab(&self) -> bool {
        let state = self.state.load(Relaxed);
        if state & LOCKED != 0 {
            return false;
        }
        if process::is_single_threaded() {
            self.state.store(state | LOCKED, Relaxed);
            // Keeps the critical section after the store, as a signal handler sees it.
            core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
            return true;
        }
        // Acquire pairs with the releases in `unlock`.
        self.state.compare_exchange(state, state | LOCKED, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        self.grab() || self.try_lock_again()
    }

    #[cold]
    fn try_lock_again(&self) -> bool {
        if self.state.load(Relaxed) & GRANTED != 0 {
            self.adopt();
        }
        let take = |state| {
            let free = state & LOCKED == 0 || state & GRANTED != 0 && self.line_age() >= STALE;
            free.then_some(if state & GRANTED == 0 {
                state | LOCKED
            } else {
                state & !GRANTED | LAPSED
            })
        };
        // Acquire pairs with the releases in `unlock`.
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    #[inline(always)]
    pub fn lock(&self) {
        prefetch_for_write(self);
        if !self.grab() {
            self.lock_contended(None);
        }
    }

    /// False if the deadline passed first.
    #[inline]
    pub fn lock_until(&self, deadline: Deadline) -> bool {
        self.grab() || self.lock_contended(Some(deadline))
    }

    /// Any thread may unlock. Unlocking a free mutex does nothing.
    #[inline(always)]
    pub fn unlock(&self) {
        if !self.unlock_quietly() {
            self.unlock_and_wake(false);
        }
    }

    /// One attempt to unlock, which fails if a waiter needs anything.
    #[inline(always)]
    fn unlock_quietly(&self) -> bool {
        let gate = self.gate.load(Relaxed);
        // Both releases pair with the acquire of whoever takes the lock next.
        if gate == 0 {
            self.state.store(0, Release);
            return true;
        }
        if gate & FENCED == 0 {
            return false;
        }
        // Release carries on the one in `fence`.
        self.gate.store(gate.wrapping_add(GATE_STEP), Release);
        let state = self.state.load(Relaxed);
        let watched =
            if (gate / GATE_STEP).is_multiple_of(CLOCK_PERIOD) { HEIR | CALLED } else { 0 };
        state & (DEMAND | PORCH | GRANTED | watched) == 0
            && !needs_wake(state, false)
            && self.state.compare_exchange(state, state & !LOCKED, Release, Relaxed).is_ok()
    }

    /// Unlocks on the way into a condvar wait, after which [`admit`](Self::admit) may be used.
    #[inline]
    pub fn unlock_to_wait(&self) {
        self.unlock_and_wake(true);
    }

    #[cold]
    fn unlock_and_wake(&self, rouse: bool) {
        self.fence();
        let (line, porch) = (self.line(), self.porch());
        let mut state = self.state.load(Relaxed);
        let (mut from_porch, mut more_on_porch, mut age) = (false, 0, None);
        let lane = loop {
            if state & (LOCKED | GRANTED) != LOCKED {
                return;
            }
            if state & PORCH != 0 && !from_porch {
                // Acquire pairs with the release in `admit`, so the count below includes its part.
                state = self.state.fetch_and(!PORCH, Acquire) & !PORCH;
                more_on_porch = if self.leave_porch() > 1 { PORCH } else { 0 };
                from_porch = true;
            }
            let is_wanted =
                (state & (HEIR | CALLED) != 0 || sleepers(state) > 0) && state & LAPSED == 0;
            // A thread that is on its way usually speaks for itself, unless it lacks a processor.
            let patience = if needs_wake(state, rouse) { PATIENCE } else { LATE };
            let grants = state & DEMAND != 0
                || is_wanted && *age.get_or_insert_with(|| self.line_age()) >= patience;
            let (mut next, lane) = match needs_wake(state, rouse || grants) {
                false => (state, None),
                true if state & HEIR != 0 => (state & !(HEIR_ASLEEP | NAPPING), Some(HEIR_LANE)),
                true => (next_turn(state), Some(LINE_LANE)),
            };
            if grants {
                self.note_line_moved();
                next |= GRANTED;
            } else {
                next &= !LOCKED;
            }
            // Release pairs with the acquire of whoever takes the lock next.
            match self.state.compare_exchange(state, next | more_on_porch, Release, Relaxed) {
                Ok(_) => break lane,
                Err(found) => state = found,
            }
        };
        if let Some(lane) = lane {
            // An overruled heir may still be on its lane, ahead of the real one.
            line.lanes(lane).wake(if lane == HEIR_LANE { ALL } else { 1 });
        }
        if from_porch {
            porch.wake(1);
        }
    }

    /// As the holder, ends the time of plain stores, and takes over the sleepers in `gate`.
    fn fence(&self) {
        self.adopt();
        if self.gate.load(Relaxed) & FENCED == 0 {
            // Release pairs with a waiter's acquire: the last plain store precedes its changes.
            let early = self.gate.swap(FENCED, AcqRel) / GATE_STEP;
            self.state.fetch_add(u64::from(early).wrapping_mul(SLEEPER), Relaxed);
        }
    }

    /// Forgets waiters that did not come along through `fork`, and any grant to them.
    fn adopt(&self) {
        self.lineage.adopt(|| {
            self.hints.store(0, Relaxed);
            if self.gate.load(Relaxed) & FENCED == 0 {
                return self.gate.store(0, Relaxed);
            }
            self.porch.store(0, Relaxed);
            let held = |state| Some(if state & GRANTED == 0 { state & LOCKED } else { 0 });
            let _ = self.state.fetch_update(Relaxed, Relaxed, held);
        });
    }

    /// Counts nearly all unlocks since the fence.
    fn releases(&self) -> u32 {
        self.gate.load(Relaxed) / GATE_STEP
    }

    fn line(&self) -> Futex {
        Futex::low_half(&self.state, Scope::Private)
    }

    fn line_age(&self) -> Nanos {
        let moved = self.hints.load(Relaxed) & !SPINNERS;
        Nanos::from(timestamp().wrapping_sub(moved)) << 2
    }

    fn note_line_moved(&self) {
        let now = timestamp();
        let _ = self.hints.fetch_update(Relaxed, Relaxed, |hints| Some(now | hints & SPINNERS));
    }

    /// Where a condvar may move signalled sleepers, to be woken one for each unlock.
    pub fn porch(&self) -> Futex {
        Self::porch_at(self)
    }

    /// The [`porch`](Self::porch) of a mutex that may be gone.
    pub fn porch_at(mutex: *const Self) -> Futex {
        let word = mutex.wrapping_byte_add(core::mem::offset_of!(Self, porch));
        Futex::new(word.cast(), Scope::Private)
    }

    /// Accounts for `count` sleepers just moved to the porch. If the mutex is free, no unlock is
    /// coming: the result is true, and the caller must wake the first itself.
    #[must_use]
    pub fn admit(&self, count: u32) -> bool {
        self.porch.fetch_add(count, Relaxed);
        // Release pairs with the acquire in `unlock_and_wake`.
        let free = self.state.fetch_or(PORCH, Release) & (LOCKED | GRANTED) != LOCKED;
        if free {
            self.leave_porch();
        }
        free
    }

    /// Counts one wake-up on the porch, and returns how many were owed.
    fn leave_porch(&self) -> u32 {
        self.porch.fetch_update(Relaxed, Relaxed, |owed| owed.checked_sub(1)).unwrap_or(0)
    }
}
