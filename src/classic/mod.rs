//! The classical toolbox: what the textbooks name and POSIX lacks.
//!
//! | Need | Use |
//! |---|---|
//! | A counter or flags, with no lock | [`AtomicInt`], [`fence`] |
//! | Admission in order of arrival | [`FifoSemaphore`], [`BinarySemaphore`] |
//! | Telling threads that something happened | [`Event`] |
//! | Data that is read far more than written | [`rcu`] |
//! | To study mutual exclusion, not to rely on it | [`teaching`] |

mod atomic;
mod event;
#[doc(hidden)]
pub mod raw;
#[cfg(not(loom))]
pub mod rcu;
mod semaphore;
#[cfg(not(loom))]
pub(crate) mod signal;
pub mod teaching;

pub use atomic::{AtomicInt, fence};
pub use event::Event;
pub use semaphore::{BinarySemaphore, FifoSemaphore, Overflow};
#[cfg(not(loom))]
pub use signal::without_signals;
