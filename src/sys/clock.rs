//! Clocks and deadlines.

use core::time::Duration;

use libc::{clockid_t, timespec};

use super::Errno;
#[cfg(loom)]
use super::model::clock_gettime;
#[cfg(not(loom))]
use super::vdso::clock_gettime;

/// A point in time or a span of it, in nanoseconds.
pub type Nanos = u64;
pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// The clocks that a futex can wait on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Realtime,
    Monotonic,
}

impl Clock {
    /// Fails with `EINVAL` for any other clock.
    pub fn from_id(id: clockid_t) -> Result<Self, Errno> {
        match id {
            libc::CLOCK_REALTIME => Ok(Self::Realtime),
            libc::CLOCK_MONOTONIC => Ok(Self::Monotonic),
            _ => Err(libc::EINVAL),
        }
    }

    pub fn id(self) -> clockid_t {
        match self {
            Self::Realtime => libc::CLOCK_REALTIME,
            Self::Monotonic => libc::CLOCK_MONOTONIC,
        }
    }

    #[inline]
    pub fn now(self) -> Nanos {
        let time = clock_gettime(self.id());
        time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos
    }
}

/// The time on the monotonic clock.
#[inline]
pub fn now() -> Nanos {
    Clock::Monotonic.now()
}

/// An absolute time on one clock. It reaches the kernel as such, so it follows that clock's steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub clock: Clock,
    pub at: Nanos,
}

impl Deadline {
    /// A caller's deadline. Fails with `EINVAL` if its nanoseconds are out of range.
    #[inline]
    pub fn new(clock: Clock, time: &timespec) -> Result<Self, Errno> {
        if !(0..SECOND as i64).contains(&time.tv_nsec) {
            return Err(libc::EINVAL);
        }
        let at = Nanos::try_from(time.tv_sec).map_or(0, |seconds| {
            seconds.saturating_mul(SECOND).saturating_add(time.tv_nsec as Nanos)
        });
        Ok(Self { clock, at })
    }

    /// `span` from now, on the monotonic clock.
    pub fn after(span: Duration) -> Self {
        Self::in_nanos(span.as_nanos().try_into().unwrap_or(Nanos::MAX))
    }

    /// `span` from now, on the monotonic clock.
    pub fn in_nanos(span: Nanos) -> Self {
        Self { clock: Clock::Monotonic, at: now().saturating_add(span) }
    }

    pub fn remaining(self) -> Nanos {
        self.at.saturating_sub(self.clock.now())
    }

    pub fn has_passed(self) -> bool {
        self.remaining() == 0
    }

    pub fn to_timespec(self) -> timespec {
        timespec { tv_sec: (self.at / SECOND) as i64, tv_nsec: (self.at % SECOND) as i64 }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn extreme_deadlines_saturate_and_bad_ones_are_refused() {
        let deadline =
            |tv_sec, tv_nsec| Deadline::new(Clock::Realtime, &timespec { tv_sec, tv_nsec });
        assert!(deadline(-5, 1).unwrap().has_passed());
        assert!(!deadline(i64::MAX, 999_999_999).unwrap().has_passed());
        assert!(!Deadline::after(Duration::MAX).has_passed());
        assert_eq!(deadline(1, -1), Err(libc::EINVAL));
        assert_eq!(deadline(1, 1_000_000_000), Err(libc::EINVAL));
    }

    #[test]
    fn the_clock_agrees_with_libc() {
        let libc_now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as Nanos;
        let (before, ours, after) = (libc_now(), Clock::Realtime.now(), libc_now());
        assert!((before..=after).contains(&ours));
    }
}
