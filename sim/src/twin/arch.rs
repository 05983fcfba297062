//! The twin of `src/arch`: each access is paid for on the simulated machine, and then made.

use core::panic::Location;
pub use core::sync::atomic::Ordering;
use core::sync::atomic::{self, Ordering::Relaxed};

pub use crate::machine::cpu::{BLOCK_SIZE as THREAD_BLOCK_SIZE, block as thread_block, pause};
pub use crate::machine::syscall;
use crate::machine::{Access, cpu, preserve};

macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => { $(#[$meta])* $vis const fn $($rest)* };
}

macro_rules! simulated {
    ($name:ident, $int:ty) => {
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(atomic::$name);

        impl $name {
            pub const fn new(value: $int) -> Self {
                Self(atomic::$name::new(value))
            }

            pub const fn as_ptr(&self) -> *mut $int {
                self.0.as_ptr()
            }

            /// Returns the old value.
            #[track_caller]
            fn write(&self, access: Access, change: impl FnOnce($int) -> $int) -> $int {
                let address = self.as_ptr().addr();
                cpu::access(address, access);
                (address..address + size_of::<Self>()).step_by(4).for_each(preserve);
                let old = self.0.load(Relaxed);
                let new = change(old);
                self.0.store(new, Relaxed);
                cpu::log_step(format_args!(
                    "{address:x}: {old:x} -> {new:x}  {}",
                    Location::caller()
                ));
                old
            }

            #[track_caller]
            pub fn load(&self, _: Ordering) -> $int {
                let address = self.as_ptr().addr();
                cpu::access(address, Access::Load);
                let value = self.0.load(Relaxed);
                cpu::log_step(format_args!("{address:x}: {value:x}  {}", Location::caller()));
                value
            }

            #[track_caller]
            pub fn store(&self, value: $int, order: Ordering) {
                let access = if order == Ordering::SeqCst { Access::Update } else { Access::Store };
                self.write(access, |_| value);
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                _: Ordering,
                _: Ordering,
            ) -> Result<$int, $int> {
                let found =
                    self.write(Access::Update, |found| if found == old { new } else { found });
                if found == old { Ok(found) } else { Err(found) }
            }

            #[track_caller]
            pub fn swap(&self, value: $int, _: Ordering) -> $int {
                self.write(Access::Update, |_| value)
            }

            #[track_caller]
            pub fn fetch_add(&self, value: $int, _: Ordering) -> $int {
                self.write(Access::Update, |old| old.wrapping_add(value))
            }

            #[track_caller]
            pub fn fetch_sub(&self, value: $int, _: Ordering) -> $int {
                self.write(Access::Update, |old| old.wrapping_sub(value))
            }

            #[track_caller]
            pub fn fetch_or(&self, bits: $int, _: Ordering) -> $int {
                self.retry(|old| Some(old | bits)).unwrap_or_else(|old| old)
            }

            #[track_caller]
            pub fn fetch_and(&self, bits: $int, _: Ordering) -> $int {
                self.retry(|old| Some(old & bits)).unwrap_or_else(|old| old)
            }

            #[track_caller]
            pub fn fetch_xor(&self, bits: $int, _: Ordering) -> $int {
                self.retry(|old| Some(old ^ bits)).unwrap_or_else(|old| old)
            }

            #[track_caller]
            pub fn fetch_update(
                &self,
                _: Ordering,
                _: Ordering,
                change: impl FnMut($int) -> Option<$int>,
            ) -> Result<$int, $int> {
                self.retry(change)
            }

            /// A load and a loop of compare-and-swap, as on the real processors.
            #[track_caller]
            fn retry(&self, mut change: impl FnMut($int) -> Option<$int>) -> Result<$int, $int> {
                let mut seen = self.load(Relaxed);
                loop {
                    match self.compare_exchange(seen, change(seen).ok_or(seen)?, Relaxed, Relaxed) {
                        Err(found) => seen = found,
                        done => return done,
                    }
                }
            }
        }
    };
}

simulated!(AtomicU32, u32);
simulated!(AtomicU64, u64);

pub fn fence(order: Ordering) {
    if order == Ordering::SeqCst {
        cpu::fence();
    }
}

pub fn prefetch_for_write<T>(address: *const T) {
    cpu::access(address.addr(), Access::Background);
}

pub fn static_thread_block() -> Option<*mut u8> {
    Some(thread_block())
}

pub fn thread_pointer() -> usize {
    thread_block().addr()
}

/// Simulated threads are never cancelled.
///
/// # Safety
/// As for [`syscall`].
pub unsafe fn cancellable_syscall(number: libc::c_long, args: &[usize; 6]) -> isize {
    // SAFETY: the caller's promise.
    unsafe { syscall(number, *args) }
}
