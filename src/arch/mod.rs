//! The processor: atomics, fences and the thread pointer, in inline assembly.
//!
//! Every read-modify-write of [`AtomicU32`] and [`AtomicU64`] is an instruction sequence written
//! here. Under `--cfg loom` the same names are loom's plain atomics, so the models check the
//! protocols as they ship.

pub use core::sync::atomic::Ordering;

#[cfg(all(not(loom), target_arch = "aarch64"))]
#[path = "aarch64.rs"]
mod cpu;
#[cfg(all(not(loom), target_arch = "x86_64"))]
#[path = "x86_64.rs"]
mod cpu;

#[cfg(not(loom))]
mod atomic;
#[cfg(not(loom))]
pub use atomic::{AtomicU32, AtomicU64};
#[cfg(not(loom))]
pub(crate) use cpu::{THREAD_BLOCK_SIZE, thread_block};
#[cfg(not(loom))]
pub use cpu::{cancellable_syscall, detect_features, fence, pause, syscall, thread_pointer};

#[cfg(loom)]
pub use loom::{
    hint::spin_loop as pause,
    sync::atomic::{AtomicU32, AtomicU64, fence},
};

/// Defines a constructor that is `const`, except under loom, whose atomics are not.
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
}
