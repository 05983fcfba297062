//! When to spin before sleeping, and for how long.
//!
//! Every spin has a budget in time, and its caller sleeps when it fails. Each thread keeps score,
//! and tries a way of spinning exponentially less often while that keeps failing.

#[cfg(not(loom))]
mod looks;
#[cfg(loom)]
mod modelled;
#[cfg(not(loom))]
mod pace;
#[cfg(not(loom))]
mod score;
#[cfg(not(loom))]
mod timed;

#[cfg(loom)]
pub use modelled::*;
#[cfg(not(loom))]
pub use {looks::*, pace::*, timed::*};
