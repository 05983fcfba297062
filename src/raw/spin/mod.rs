//! The policy: when to spin, yield or keep away instead of sleeping, and for how long.
//!
//! Every protocol is right whatever these functions answer. Each spin has a budget in time, and its
//! caller sleeps when it fails. Each thread keeps score, and tries a way of spinning exponentially
//! less often while that keeps failing.

#[cfg(not(loom))]
mod backoff;
#[cfg(not(loom))]
mod census;
#[cfg(not(loom))]
mod events;
#[cfg(not(loom))]
mod locks;
#[cfg(loom)]
mod modelled;
#[cfg(not(loom))]
mod pace;
#[cfg(not(loom))]
mod poll;
#[cfg(not(loom))]
mod score;

#[cfg(loom)]
pub use modelled::*;
#[cfg(not(loom))]
pub use {
    backoff::Backoff,
    events::*,
    locks::*,
    pace::*,
    poll::{PROGRESS_BITS, briefly},
};

use crate::sys::clock::{MICROSECOND, Nanos};

/// How long newcomers may barge before a waiter demands a lock.
pub const PATIENCE: Nanos = 400 * MICROSECOND;
/// How long a woken waiter is given to arrive. The kernel's timer slack adds 50 µs.
pub const GRACE: Nanos = 80 * MICROSECOND;

/// The bits of a census word that the count of spinners leaves to its object.
pub const SPARE: u32 = (1 << 22) - 1;

/// How a spin for a lock has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contest {
    Won,
    Lost,
    /// Lost, and the lock would get more done with fewer threads.
    Surplus,
}
