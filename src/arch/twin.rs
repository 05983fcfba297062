//! loom's plain atomics, under the names of the real ones.
//!
//! loom lets a load return any value that the memory model allows, which multiplies the executions.
//! A large model can ask for the newest value instead. Data races are found either way.

use core::cell::Cell;
use core::ops::Deref;

use super::Ordering;

std::thread_local! {
    /// Whether every load returns the newest value.
    pub static FRESH_LOADS: Cell<bool> = const { Cell::new(false) };
    /// How often a top byte has been cleared in this execution.
    pub static PLAIN_STORES: Cell<u32> = const { Cell::new(0) };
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

            pub fn load(&self, order: Ordering) -> $int {
                if FRESH_LOADS.get() { self.newest(order) } else { self.0.load(order) }
            }

            update_loop!($int);
        }
    };
}

twin!(AtomicU32, u32);
twin!(AtomicU64, u64);

const TOP_BYTE: u64 = 0xff << 56;

/// loom has no accesses of mixed size. These change the top byte whatever the rest holds, as the real
/// ones do, and tell their caller nothing of the rest.
impl AtomicU64 {
    pub fn is_top_byte_clear(&self) -> bool {
        self.load(Ordering::Relaxed) & TOP_BYTE == 0
    }

    pub fn claim_top_byte(&self, bits: u64, order: Ordering) -> bool {
        let mut word = self.newest(Ordering::Relaxed);
        while word & TOP_BYTE == 0 {
            match self.compare_exchange(word, word | bits, order, Ordering::Relaxed) {
                Ok(_) => return true,
                Err(found) => word = found,
            }
        }
        false
    }

    /// Only ever clears the byte: no model is single-threaded.
    pub fn store_top_byte(&self, bits: u64, order: Ordering) {
        assert_eq!(bits, 0);
        PLAIN_STORES.set(PLAIN_STORES.get() + 1);
        self.fetch_and(!TOP_BYTE, order);
    }

    pub fn load_low_half(&self) -> u64 {
        self.load(Ordering::Relaxed) & u64::from(u32::MAX)
    }
}
