//! Named semaphores whose permits belong to their holder, and come back if it dies.
//!
//! ```
//! use parkline::permits::Permits;
//!
//! # let name = &format!("parkline-doc-{}", std::process::id());
//! let encoders = Permits::open_or_create(name, 4)?;
//! let permit = encoders.acquire()?;
//! if permit.previous_holder_died() {
//!     println!("cleaning up after encoder {}", permit.index());
//! }
//! // At most four holders on the machine are here at once.
//! drop(permit);
//! # Permits::unlink(name)?;
//! # Ok::<(), parkline::permits::Error>(())
//! ```
//!
//! A permit belongs to one [`Permits`] handle in one process, not to a thread. It comes back when
//! its [`Permit`] is dropped, or when the process ends or calls `exec`. A process that is stopped
//! or slow keeps it. A forked child can use the handles that it inherits, but holds none of its
//! parent's permits: dropping an inherited [`Permit`] does nothing.
//!
//! If the name's file is deleted, as at a logout, its holders still count, and handles move to its
//! next file. Only [`Permits::unlink`] parts them from the name.
//!
//! Waiters are served first come, first served. One that is stopped when its turn comes is passed
//! until it runs again.

#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod pool;
#[doc(hidden)]
pub mod queue;
#[doc(hidden)]
pub mod succession;
#[doc(hidden)]
pub mod wait;

#[cfg(not(loom))]
mod deputy;
#[cfg(not(loom))]
mod descriptor;
#[cfg(not(loom))]
mod error;
#[cfg(not(loom))]
mod files;
#[cfg(not(loom))]
mod forks;
#[cfg(not(loom))]
mod handle;
#[cfg(not(loom))]
mod holder;
#[cfg(not(loom))]
mod layout;
#[cfg(not(loom))]
mod marks;
#[cfg(not(loom))]
mod name;
#[cfg(not(loom))]
mod options;
#[cfg(not(loom))]
mod presence;
#[cfg(not(loom))]
mod status;
#[cfg(not(loom))]
mod watch;

#[cfg(not(loom))]
#[doc(hidden)]
pub use {
    deputy::Deputy,
    marks::{marked_processes, remove_needless_tombstones},
    name::{PREFIX, is_plain_text},
};
#[cfg(not(loom))]
pub use {
    error::Error,
    handle::{Permit, Permits},
    name::MAX_NAME_LENGTH,
    options::OpenOptions,
    status::{Holding, Status, Waiting},
};

/// The most permits that one name can have.
pub const MAX_PERMITS: u32 = 1024;
/// The format of new files.
#[cfg(not(loom))]
const VERSION: u32 = 2;
