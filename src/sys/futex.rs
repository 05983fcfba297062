//! Sleeping on a word and waking its sleepers.
//!
//! The kernel wakes real-time sleepers by priority and the rest in order of arrival. A [`Futex`]
//! is only an address: waking through it is sound after the word has been unmapped, and so every
//! sleeper must tolerate a wake-up that was meant for the memory's previous user.

use super::cancel::Cancel;
use super::clock::{Clock, Deadline, Nanos};
#[cfg(loom)]
use super::model as kernel;
use crate::arch::{AtomicU32, AtomicU64};

/// Whether other processes may use a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Private,
    Shared,
}

/// Why a sleep ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// It took a wake-up. No other outcome does.
    Woken,
    /// The word did not hold the expected value, or is no longer mapped.
    Changed,
    /// The caller's deadline passed.
    TimedOut,
    /// A signal handler ran.
    Interrupted,
    /// The span of [`Futex::nap`] or [`Futex::wait_at_most`] ran out.
    Elapsed,
}

/// As a count: every sleeper.
pub const ALL: u32 = i32::MAX as u32;

/// The address of a 32-bit word, and which of its sleepers are meant.
#[derive(Clone, Copy, Debug)]
pub struct Futex {
    pub(super) address: usize,
    #[cfg_attr(loom, allow(dead_code))]
    scope: Scope,
    pub(super) bitset: u32,
    #[cfg(loom)]
    pub(super) wide: bool,
}

impl Futex {
    #[inline]
    pub fn new(word: &AtomicU32, scope: Scope) -> Self {
        Self::at(word, scope)
    }

    /// For a word that may be gone. The kernel checks the address.
    #[inline]
    pub(crate) fn at(word: *const AtomicU32, scope: Scope) -> Self {
        Self {
            address: word as usize,
            scope,
            bitset: u32::MAX,
            #[cfg(loom)]
            wide: false,
        }
    }

    /// # Safety
    /// `word` must be meant for `futex` calls by its owner. It need not be mapped.
    #[inline]
    pub unsafe fn from_ptr(word: *const AtomicU32, scope: Scope) -> Self {
        Self::at(word, scope)
    }

    /// The low 32 bits of `word`.
    #[inline]
    pub fn low_half(word: &AtomicU64, scope: Scope) -> Self {
        Self::low_half_at(word, scope)
    }

    #[inline]
    pub(crate) fn low_half_at(word: *const AtomicU64, scope: Scope) -> Self {
        const { assert!(cfg!(target_endian = "little")) };
        Self {
            #[cfg(loom)]
            wide: true,
            ..Self::at(word.cast(), scope)
        }
    }

    /// The high 32 bits of `word`.
    #[inline]
    pub fn high_half(word: &AtomicU64, scope: Scope) -> Self {
        let low = Self::low_half(word, scope);
        Self { address: low.address + size_of::<u32>(), ..low }
    }

    /// Restricts to a non-empty bitset: a wake-up reaches sleepers that share a bit with it.
    #[inline]
    pub fn bitset(self, bitset: u32) -> Self {
        Self { bitset, ..self }
    }

    /// Sleeps if the word holds `expected`.
    pub fn wait(self, expected: u32, deadline: Option<Deadline>) -> Wake {
        kernel::wait(self, expected, deadline, Cancel::Never)
    }

    /// [`wait`](Self::wait), as a cancellation point if `cancel` says so.
    pub fn wait_or_cancel(self, expected: u32, deadline: Option<Deadline>, cancel: Cancel) -> Wake {
        kernel::wait(self, expected, deadline, cancel)
    }

    /// Whether the word is mapped and holds `value`. Only the kernel reads it.
    pub fn holds(self, value: u32) -> bool {
        self.wait(value, Some(Deadline { clock: Clock::Monotonic, at: 0 })) != Wake::Changed
    }

    /// [`holds`](Self::holds), but it never joins the sleepers, and so takes no wake-up. It needs an
    /// operation that glibc's locks do not use.
    #[cfg(not(loom))]
    pub fn look_for(self, value: u32) -> bool {
        kernel::compare(self, value)
    }

    /// Sleeps for a short `span` at most, not expecting a wake-up.
    pub fn nap(self, expected: u32, span: Nanos) -> Wake {
        self.nap_until(expected, Deadline::in_nanos(span).at)
    }

    /// [`nap`](Self::nap), to a time on the monotonic clock.
    pub fn nap_until(self, expected: u32, end: Nanos) -> Wake {
        match self.wait(expected, Some(Deadline { clock: Clock::Monotonic, at: end })) {
            Wake::TimedOut => Wake::Elapsed,
            other => other,
        }
    }

    /// Sleeps for a wake-up that a stalled or dead thread may fail to send, so for `span` at most.
    /// In the loom models, the span runs out only when no thread can run.
    pub fn wait_at_most(self, expected: u32, span: Nanos, deadline: Option<Deadline>) -> Wake {
        self.wait_at_most_or_cancel(expected, span, deadline, Cancel::Never)
    }

    /// [`wait_at_most`](Self::wait_at_most), as a cancellation point if `cancel` says so.
    pub fn wait_at_most_or_cancel(
        self,
        expected: u32,
        span: Nanos,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Wake {
        let clock = deadline.map_or(Clock::Monotonic, |deadline| deadline.clock);
        let end = Deadline { clock, at: clock.now().saturating_add(span) };
        if deadline.is_some_and(|deadline| cfg!(loom) || deadline.at <= end.at) {
            return self.wait_or_cancel(expected, deadline, cancel);
        }
        #[cfg(loom)]
        let wake = kernel::wait_at_most(self, expected, end);
        #[cfg(not(loom))]
        let wake = self.wait_or_cancel(expected, Some(end), cancel);
        match wake {
            Wake::TimedOut => Wake::Elapsed,
            other => other,
        }
    }

    /// Wakes up to `count` sleepers (at least one), and returns how many there were.
    pub fn wake(self, count: u32) -> u32 {
        kernel::wake(self, count)
    }

    /// Moves up to `count` sleepers, of any bitset, to `target`, and returns how many there were.
    pub fn requeue(self, target: Futex, count: u32) -> u32 {
        kernel::requeue(self, target, count)
    }

    /// How many threads are asleep on the word, up to `limit`. Moving them to where they are disturbs
    /// none. Only a hint: gVisor always says 0, after it has taken `limit` steps.
    pub fn sleepers(self, limit: u32) -> u32 {
        self.requeue(self, limit)
    }

    /// Adds one to the word and wakes all its sleepers, in one step that a kill cannot split.
    /// The word must be mapped.
    pub(crate) fn increment_and_wake_all(self) {
        kernel::increment_and_wake_all(self);
    }
}

/// Sleeps for a short `span`, or until a signal handler has run.
pub fn pause_for(span: Nanos) {
    Futex::new(&AtomicU32::new(0), Scope::Private).nap(0, span);
}

#[cfg(not(loom))]
mod kernel {
    use super::{ALL, Cancel, Clock, Deadline, Futex, Scope, Wake};
    use crate::sys::observer::{self, Event, HAS_DEADLINE, IS_SHARED};
    use crate::{arch, sys};

    #[inline(always)]
    fn tell(event: Event, futex: Futex, detail: usize) {
        let sharing = if futex.scope == Scope::Shared { IS_SHARED } else { 0 };
        observer::tell(event, futex.address, detail | sharing);
    }

    fn arguments(futex: Futex, mut operation: i32, rest: [usize; 4]) -> [usize; 6] {
        if futex.scope == Scope::Private {
            operation |= libc::FUTEX_PRIVATE_FLAG;
        }
        [futex.address, operation as usize, rest[0], rest[1], rest[2], rest[3]]
    }

    pub fn wait(futex: Futex, expected: u32, deadline: Option<Deadline>, cancel: Cancel) -> Wake {
        let mut operation = libc::FUTEX_WAIT_BITSET;
        if deadline.is_some_and(|deadline| deadline.clock == Clock::Realtime) {
            operation |= libc::FUTEX_CLOCK_REALTIME;
        }
        let time = deadline.map(Deadline::to_timespec);
        let time = time.as_ref().map_or(0, |time| time as *const _ as usize);
        let args = arguments(futex, operation, [expected as usize, time, 0, futex.bitset as usize]);
        let detail = expected as usize | if deadline.is_some() { HAS_DEADLINE } else { 0 };
        tell(Event::Sleeping, futex, detail);
        // SAFETY: the kernel checks the address and only reads. `Cancel::Point` vouches for the
        // frames above.
        let result = unsafe {
            match cancel {
                Cancel::Never => arch::syscall(libc::SYS_futex, args),
                Cancel::Point(_) => sys::late_cancel::around(cancel, super::pause_for, || {
                    arch::cancellable_syscall(libc::SYS_futex, &args)
                }),
            }
        };
        tell(Event::Slept, futex, detail);
        match -result as i32 {
            0 => Wake::Woken,
            libc::EAGAIN | libc::EFAULT => Wake::Changed,
            libc::ETIMEDOUT => Wake::TimedOut,
            libc::EINTR => Wake::Interrupted,
            _ => sys::broken(),
        }
    }

    /// Makes a call that returns a number of sleepers.
    fn count_sleepers(args: [usize; 6]) -> u32 {
        // SAFETY: the kernel checks the addresses, and writes only where the caller asks it to.
        let result = unsafe { arch::syscall(libc::SYS_futex, args) };
        match -result as i32 {
            ..=0 => result as u32,
            // The memory is gone, or now holds a priority-inheritance futex.
            libc::EFAULT | libc::EINVAL => 0,
            _ => sys::broken(),
        }
    }

    pub fn wake(futex: Futex, count: u32) -> u32 {
        tell(Event::Waking, futex, 0);
        let rest = [count.min(ALL) as usize, 0, 0, futex.bitset as usize];
        // A seccomp filter may allow only the operations that glibc uses.
        let is_plain = futex.bitset == u32::MAX;
        let operation = if is_plain { libc::FUTEX_WAKE } else { libc::FUTEX_WAKE_BITSET };
        count_sleepers(arguments(futex, operation, rest))
    }

    pub fn requeue(futex: Futex, target: Futex, count: u32) -> u32 {
        let rest = [0, count.min(ALL) as usize, target.address, 0];
        count_sleepers(arguments(futex, libc::FUTEX_REQUEUE, rest))
    }

    pub fn compare(futex: Futex, value: u32) -> bool {
        let args = arguments(futex, libc::FUTEX_CMP_REQUEUE, [0, 0, futex.address, value as usize]);
        // SAFETY: the kernel checks the address, and is asked to wake and move nobody.
        unsafe { arch::syscall(libc::SYS_futex, args) == 0 }
    }

    pub fn increment_and_wake_all(futex: Futex) {
        tell(Event::Waking, futex, 0);
        let add_one = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 1, libc::FUTEX_OP_CMP_EQ, 0);
        let rest = [ALL as usize, 0, futex.address, add_one as usize];
        count_sleepers(arguments(futex, libc::FUTEX_WAKE_OP, rest));
    }
}
