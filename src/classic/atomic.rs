//! An atomic integer with the kernel's meaning of "fully ordered".

use crate::arch::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::arch::{self, AtomicU32};

/// A memory barrier. `SeqCst` orders all earlier accesses before all later ones, `Acquire` earlier
/// loads before later accesses, `Release` earlier accesses before later stores, and `Relaxed`
/// nothing.
#[inline]
pub fn fence(order: Ordering) {
    if order != Relaxed {
        arch::fence(order);
    }
}

/// A 32-bit atomic integer in the manner of the kernel's `atomic_t`. Arithmetic wraps.
///
/// A read-modify-write returns the old value and is at least as strong as its ordering. With
/// `SeqCst` it is *fully ordered*, as if it had a `SeqCst` [`fence`] on each side, which is more
/// than the standard library promises. It works in shared memory and in signal handlers.
///
/// ```
/// use parkline::classic::AtomicInt;
/// use std::sync::atomic::Ordering::Relaxed;
///
/// static NEXT_ID: AtomicInt = AtomicInt::new(300);
/// assert_eq!(NEXT_ID.fetch_add(1, Relaxed), 300);
/// assert_eq!(NEXT_ID.read(), 301);
/// ```
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct AtomicInt(AtomicU32);

impl AtomicInt {
    const_fn! {
        /// An integer that holds `value`.
        pub fn new(value: i32) -> Self {
            Self(AtomicU32::new(value as u32))
        }
    }

    /// The value, with no ordering.
    #[inline]
    pub fn read(&self) -> i32 {
        self.0.load(Relaxed) as i32
    }

    /// The value. What preceded the release that wrote it is visible afterwards.
    #[inline]
    pub fn read_acquire(&self) -> i32 {
        self.0.load(Acquire) as i32
    }

    /// Stores `value`, with no ordering.
    #[inline]
    pub fn set(&self, value: i32) {
        self.0.store(value as u32, Relaxed);
    }

    /// Stores `value` after every earlier access.
    #[inline]
    pub fn set_release(&self, value: i32) {
        self.0.store(value as u32, Release);
    }

    #[inline]
    fn ordered(&self, order: Ordering, modify: impl FnOnce(&AtomicU32) -> u32) -> i32 {
        // On x86-64 the locked instruction is itself a full barrier.
        let fenced = order == SeqCst && cfg!(any(loom, not(target_arch = "x86_64")));
        let barrier = if fenced { SeqCst } else { Relaxed };
        fence(barrier);
        let old = modify(&self.0);
        fence(barrier);
        old as i32
    }

    /// Adds `amount`.
    #[inline]
    pub fn fetch_add(&self, amount: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| word.fetch_add(amount as u32, order))
    }

    /// Subtracts `amount`.
    #[inline]
    pub fn fetch_sub(&self, amount: i32, order: Ordering) -> i32 {
        self.fetch_add(amount.wrapping_neg(), order)
    }

    /// Keeps only `bits`.
    #[inline]
    pub fn fetch_and(&self, bits: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| word.fetch_and(bits as u32, order))
    }

    /// Sets `bits`.
    #[inline]
    pub fn fetch_or(&self, bits: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| word.fetch_or(bits as u32, order))
    }

    /// Flips `bits`.
    #[inline]
    pub fn fetch_xor(&self, bits: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| word.fetch_xor(bits as u32, order))
    }

    /// Stores `value`.
    #[inline]
    pub fn exchange(&self, value: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| word.swap(value as u32, order))
    }

    /// Stores `new` if the value is `old`. A failure orders nothing.
    #[inline]
    pub fn compare_and_swap(&self, old: i32, new: i32, order: Ordering) -> i32 {
        self.ordered(order, |word| {
            let (Ok(found) | Err(found)) =
                word.compare_exchange(old as u32, new as u32, order, Relaxed);
            found
        })
    }

    /// Stores 1, and says whether the value was other than 0.
    #[inline]
    pub fn test_and_set(&self, order: Ordering) -> bool {
        self.exchange(1, order) != 0
    }

    /// Subtracts 1, and says whether that left 0. Ordered as a reference count needs.
    #[inline]
    pub fn dec_and_test(&self) -> bool {
        // AcqRel pairs with itself: the last holder sees what the others did.
        self.fetch_sub(1, AcqRel) == 1
    }
}
