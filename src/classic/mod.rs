//! The classical toolbox: what the textbooks name and POSIX lacks.
//!
//! | Need | Use |
//! |---|---|
//! | A counter or flags, with no lock | [`AtomicInt`], [`fence`] |
//! | Admission in order of arrival | [`FifoSemaphore`], [`BinarySemaphore`] |
//! | Telling threads that something happened | [`Event`] |
//! | Data with conditions to wait for | [`Monitor`] |
//! | Passing items between threads or processes | [`BoundedBuffer`] |
//! | Data that a signal handler touches | [`SignalSection`], [`without_signals`] |
//! | Data that is read far more than written | [`rcu`] |
//! | To study mutual exclusion, not to rely on it | [`teaching`] |

mod atomic;
#[cfg(not(loom))]
mod buffer;
mod event;
#[cfg(not(loom))]
mod monitor;
#[doc(hidden)]
pub mod raw;
#[cfg(not(loom))]
pub mod rcu;
mod semaphore;
#[cfg(not(loom))]
mod signal;
pub mod teaching;

pub use atomic::{AtomicInt, fence};
#[cfg(not(loom))]
pub use buffer::{BoundedBuffer, BufferError, PutError};
pub use event::Event;
#[cfg(not(loom))]
pub use monitor::{Monitor, MonitorGuard, SignalAndContinue, SignalAndWait};
pub use semaphore::{BinarySemaphore, FifoSemaphore, Overflow};
#[cfg(not(loom))]
pub use signal::{SignalSection, without_signals};
