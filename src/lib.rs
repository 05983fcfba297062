//! Futex-based synchronization for Linux.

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
