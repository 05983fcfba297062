//! Atomic integers with the interface of std's, on this crate's own instruction sequences.

use core::sync::atomic::{self, Ordering};

use super::cpu;

macro_rules! atomic_integer {
    ($name:ident, $int:ty, $ops:ident) => {
        /// An atomic integer. A read-modify-write is at least as strong as its stated ordering.
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(atomic::$name);

        impl $name {
            #[inline(always)]
            pub const fn new(value: $int) -> Self {
                Self(atomic::$name::new(value))
            }

            #[inline(always)]
            pub const fn as_ptr(&self) -> *mut $int {
                self.0.as_ptr()
            }

            #[inline(always)]
            pub fn load(&self, order: Ordering) -> $int {
                self.0.load(order)
            }

            #[inline(always)]
            pub fn store(&self, value: $int, order: Ordering) {
                self.0.store(value, order)
            }

            #[inline(always)]
            pub fn compare_exchange(
                &self,
                old: $int,
                new: $int,
                _success: Ordering,
                _failure: Ordering,
            ) -> Result<$int, $int> {
                let found = cpu::$ops::compare_and_swap(&self.0, old, new);
                if found == old { Ok(found) } else { Err(found) }
            }

            #[inline(always)]
            pub fn swap(&self, value: $int, _order: Ordering) -> $int {
                cpu::$ops::exchange(&self.0, value)
            }

            #[inline(always)]
            pub fn fetch_add(&self, value: $int, _order: Ordering) -> $int {
                cpu::$ops::add(&self.0, value)
            }

            #[inline(always)]
            pub fn fetch_sub(&self, value: $int, order: Ordering) -> $int {
                self.fetch_add(value.wrapping_neg(), order)
            }

            #[inline(always)]
            pub fn fetch_or(&self, bits: $int, order: Ordering) -> $int {
                self.modify(order, |value| value | bits)
            }

            #[inline(always)]
            pub fn fetch_and(&self, bits: $int, order: Ordering) -> $int {
                self.modify(order, |value| value & bits)
            }

            #[inline(always)]
            pub fn fetch_xor(&self, bits: $int, order: Ordering) -> $int {
                self.modify(order, |value| value ^ bits)
            }

            update_loop!($int);

            #[inline(always)]
            fn modify(&self, order: Ordering, change: impl Fn($int) -> $int) -> $int {
                let (Ok(old) | Err(old)) =
                    self.fetch_update(order, Ordering::Relaxed, |value| Some(change(value)));
                old
            }
        }
    };
}

atomic_integer!(AtomicU32, u32, word32);
atomic_integer!(AtomicU64, u64, word64);

#[cfg(test)]
mod tests {
    use super::Ordering::Relaxed;
    use super::*;

    #[test]
    fn each_operation_returns_the_old_value_and_stores_the_new() {
        let wide = AtomicU64::new(u64::MAX);
        assert_eq!(wide.compare_exchange(u32::MAX.into(), 0, Relaxed, Relaxed), Err(u64::MAX));
        assert_eq!(wide.compare_exchange(u64::MAX, 1 << 40, Relaxed, Relaxed), Ok(u64::MAX));
        assert_eq!(wide.fetch_sub(1, Relaxed), 1 << 40);
        assert_eq!(wide.swap(6, Relaxed), (1 << 40) - 1);
        assert_eq!(wide.fetch_xor(3, Relaxed), 6);
        assert_eq!(wide.load(Relaxed), 5);

        let narrow = AtomicU32::new(u32::MAX);
        assert_eq!(narrow.fetch_add(2, Relaxed), u32::MAX);
        assert_eq!(narrow.fetch_or(6, Relaxed), 1);
        assert_eq!(narrow.fetch_and(5, Relaxed), 7);
        assert_eq!(narrow.swap(9, Relaxed), 5);
        assert_eq!(narrow.compare_exchange(9, 1, Relaxed, Relaxed), Ok(9));
    }

    #[test]
    fn racing_updates_are_never_lost() {
        let (added, swapped) = (AtomicU32::new(0), AtomicU64::new(0));
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    for _ in 0..100_000 {
                        added.fetch_add(1, Relaxed);
                        swapped.modify(Relaxed, |value| value + 1);
                    }
                });
            }
        });
        assert_eq!((added.load(Relaxed), swapped.load(Relaxed)), (200_000, 200_000));
    }
}
