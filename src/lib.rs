//! Futex-based synchronization for Linux, on x86-64 and aarch64.
//!
//! | Need | Use |
//! |---|---|
//! | One thread at a time | [`Mutex`], [`ReentrantMutex`] |
//! | The same, strictly in order of arrival | [`QueueLock`] |
//! | Many readers or one writer | [`RwLock`], or [`classic::rcu`] |
//! | Waiting for a change | [`Condvar`], [`Event`] |
//! | At most so many threads at a time | [`Semaphore`], [`FifoSemaphore`] |
//! | At most so many processes at a time | [`Permits`], or POSIX's [`NamedSemaphore`] |
//! | Meeting, and setting up once | [`Barrier`], [`Once`] |
//!
//! The locks have parking_lot's methods, through [`lock_api`]. Their constructors are `const`,
//! they never allocate, and a panic unlocks them without poisoning them.
//!
//! # Sharing data
//!
//! ```
//! use parkline::{Mutex, RwLock};
//!
//! static STEP: RwLock<u32> = RwLock::new(5);
//! static TOTAL: Mutex<u32> = Mutex::new(0);
//!
//! std::thread::scope(|scope| {
//!     for _ in 0..4 {
//!         scope.spawn(|| *TOTAL.lock() += *STEP.read());
//!     }
//! });
//! assert_eq!(*TOTAL.lock(), 20);
//! ```
//!
//! # Waiting, with a timeout
//!
//! ```
//! use parkline::{Condvar, Mutex};
//! use std::time::Duration;
//!
//! let (answer, ready) = (Mutex::new(None), Condvar::new());
//! std::thread::scope(|scope| {
//!     scope.spawn(|| {
//!         *answer.lock() = Some(42);
//!         ready.notify_one();
//!     });
//!     let mut answer = answer.lock();
//!     ready.wait_while_for(&mut answer, |answer| answer.is_none(), Duration::from_secs(60));
//!     assert_eq!(*answer, Some(42));
//! });
//! ```
//!
//! # Limiting work across processes
//!
//! ```
//! # let name = &format!("parkline-doc-root-{}", std::process::id());
//! let encoders = parkline::Permits::open_or_create(name, 4)?;
//! let permit = encoders.acquire()?;
//! // The permit comes back even if this process is killed here.
//! drop(permit);
//! # parkline::Permits::unlink(name)?;
//! # Ok::<(), parkline::permits::Error>(())
//! ```
//!
//! # Features
//!
//! `c-api`, on by default, exports the `parkline_*` functions for C. Turn it off unless the program
//! calls them: that saves building cbindgen, and lets two versions of the crate share a program.
//!
//! `arc_lock` adds guards that own an `Arc` of their lock, and `serde` serializes a lock as its data.

// Some of the lower layers' items serve only the C API.
#![cfg_attr(not(feature = "c-api"), allow(dead_code))]

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!("parkline runs on Linux, on x86-64 and aarch64");

// Each layer uses only those declared before it. The hidden ones serve the preload, the command
// and the tests, and are not a stable interface.
#[doc(hidden)]
#[macro_use]
pub mod arch;

#[doc(hidden)]
pub mod sys;

#[doc(hidden)]
pub mod raw;

pub mod classic;

pub mod permits;

#[cfg(not(loom))]
mod typed;

#[cfg(all(feature = "c-api", not(loom)))]
#[doc(hidden)]
pub mod ffi;

pub use classic::{Event, FifoSemaphore, Overflow};
pub use lock_api;
#[cfg(not(loom))]
pub use {
    permits::{Permit, Permits},
    typed::*,
};

// Runs the manual's examples as doctests.
#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
mod manual {}
