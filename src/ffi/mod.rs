//! The C API. Each function checks its arguments, calls `raw`, and returns an error number.
//!
//! The doc comments here become those of `parkline.h`. Every pointer must be valid, and every
//! object initialized, as POSIX requires of the function with the matching name.
#![allow(non_camel_case_types, clippy::missing_safety_doc)]

pub mod support;

pub mod barrier;
pub mod classic;
pub mod cond;
pub mod condattr;
pub mod mutex;
pub mod mutexattr;
pub mod named_sem;
pub mod once;
pub mod permits;
pub mod qlock;
pub mod rwlock;
pub mod sem;
pub mod spinlock;
/// cbindgen:ignore
mod valgrind;

use core::ffi::c_int;

/// The object is used by the threads of one process. This is the default.
pub const PARKLINE_PROCESS_PRIVATE: c_int = 0;
/// The object lives in shared memory, and any process that maps it may use it.
pub const PARKLINE_PROCESS_SHARED: c_int = 1;
