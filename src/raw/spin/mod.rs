//! The policy: for how long a thread spins, yields or naps before it asks for a wake-up.
//!
//! Each call only delays its caller, for a bounded time, so every protocol is right whatever it
//! answers. The policy keeps nothing in a lock. Under loom, a model chooses the answers.

#[cfg(not(loom))]
mod policy;
#[cfg(not(loom))]
mod record;

#[cfg(not(loom))]
pub use self::policy::*;
#[cfg(loom)]
pub use crate::sys::model::policy::*;
