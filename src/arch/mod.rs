//! The processor: atomics, fences and the thread pointer, in inline assembly.
//!
//! Every read-modify-write of [`AtomicU32`] and [`AtomicU64`] is an instruction sequence written
//! here. Under `--cfg loom` the same names are loom's plain atomics, so the models check the
//! protocols as they ship.

pub use core::sync::atomic::Ordering;

/// `fetch_update`, for the real atomics and their twins.
macro_rules! update_loop {
    ($int:ty) => {
        #[inline(always)]
        pub fn fetch_update(
            &self,
            success: Ordering,
            failure: Ordering,
            mut change: impl FnMut($int) -> Option<$int>,
        ) -> Result<$int, $int> {
            let mut old = self.load(failure);
            while let Some(new) = change(old) {
                match self.compare_exchange(old, new, success, failure) {
                    Ok(_) => return Ok(old),
                    Err(found) => old = found,
                }
            }
            Err(old)
        }
    };
}

#[cfg(all(not(loom), target_arch = "aarch64"))]
#[path = "aarch64.rs"]
mod cpu;
#[cfg(all(not(loom), target_arch = "x86_64"))]
#[path = "x86_64.rs"]
mod cpu;

#[cfg(not(loom))]
mod atomic;
#[cfg(not(loom))]
mod thread_block;
#[cfg(not(loom))]
pub use atomic::{AtomicU32, AtomicU64};
#[cfg(not(loom))]
pub use cpu::{
    cancellable_syscall, detect_features, fence, pause, prefetch_for_write, syscall, thread_pointer,
};
#[cfg(not(loom))]
pub(crate) use {
    cpu::thread_word,
    thread_block::{
        ID_OFFSET, THREAD_BLOCK_SIZE, find_static_tls, static_thread_block, thread_block,
    },
};

#[cfg(loom)]
mod twin;
#[cfg(loom)]
pub use loom::{hint::spin_loop as pause, sync::atomic::fence};
#[cfg(loom)]
pub use twin::{AtomicU32, AtomicU64, FRESH_LOADS, prefetch_for_write};

/// The address of a symbol, or 0 if nothing that is loaded defines it.
#[doc(hidden)]
#[macro_export]
macro_rules! weak_address {
    ($name:literal) => {{
        let address: usize;
        // SAFETY: reads the global offset table, which the loader has filled in.
        #[allow(unused_unsafe)]
        unsafe {
            #[cfg(target_arch = "x86_64")]
            core::arch::asm!(concat!(".weak ", $name),
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address, options(pure, nomem, nostack, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            core::arch::asm!(concat!(".weak ", $name), concat!("adrp {0}, :got:", $name),
                concat!("ldr {0}, [{0}, :got_lo12:", $name, "]"),
                out(reg) address, options(pure, nomem, nostack, preserves_flags));
        }
        address
    }};
}

/// Defines a constructor that is `const`, except under loom, whose atomics are not.
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
}
