//! loom's plain atomics, under the names of the real ones.
//!
//! loom lets a load return any value that the memory model allows, which multiplies the executions.
//! A large model can ask for the newest value instead. Data races are found either way.
//!
//! loom takes a `SeqCst` access for a mere acquire or release. So a fence goes between a `SeqCst`
//! compare-and-swap and the `SeqCst` load that follows it, which the memory model keeps in order.

use core::cell::Cell;
use core::ops::Deref;

use super::Ordering;

std::thread_local! {
    /// Whether every load returns the newest value.
    pub static FRESH_LOADS: Cell<bool> = const { Cell::new(false) };
}

loom::thread_local! {
    /// Whether the thread's last compare-and-swap was `SeqCst`, and has no fence after it yet.
    static OWES_FENCE: Cell<bool> = Cell::new(false);
}

/// A value that no word of a model holds.
const UNSEEN: u32 = 0x5eed_f00d;

pub fn prefetch_for_write<T>(_: *const T) {}

macro_rules! twin {
    ($name:ident, $int:ty) => {
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(loom::sync::atomic::$name);

        impl Deref for $name {
            type Target = loom::sync::atomic::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl $name {
            pub fn new(value: $int) -> Self {
                Self(loom::sync::atomic::$name::new(value))
            }

            /// A swap that fails reads the newest value, and writes nothing.
            pub fn newest(&self, order: Ordering) -> $int {
                self.0.compare_exchange(UNSEEN.into(), 0, order, order).unwrap_err()
            }

            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$int, $int> {
                OWES_FENCE.with(|owes| owes.set(success == Ordering::SeqCst));
                self.0.compare_exchange(old, new, success, failure)
            }

            pub fn load(&self, order: Ordering) -> $int {
                if order == Ordering::SeqCst && OWES_FENCE.with(Cell::take) {
                    super::fence(order);
                }
                if FRESH_LOADS.get() { self.newest(order) } else { self.0.load(order) }
            }

            update_loop!($int);
        }
    };
}

twin!(AtomicU32, u32);
twin!(AtomicU64, u64);
