//! The algorithms that use an atomic instruction. The word is 1 while the lock is held.
//!
//! Each acquire here pairs with the release in `clear_word`.

use super::{Lock, spin_until};
use crate::arch::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::arch::fence;
use crate::sys::thread::yield_now;

impl Lock {
    /// Sets the word's bit, and says whether it was set before.
    fn test_and_set(&self) -> bool {
        self.word.fetch_or(1, Acquire) != 0
    }

    pub(super) fn clear_word(&self) {
        // loom can lose a plain store among a spinner's read-modify-writes; no processor does.
        if cfg!(loom) { _ = self.word.swap(0, Release) } else { self.word.store(0, Release) }
    }

    pub(super) fn enter_test_and_set(&self) {
        spin_until(|| !self.test_and_set());
    }

    pub(super) fn enter_swap(&self) {
        let mut key = 1;
        spin_until(|| {
            key = self.word.swap(key, Acquire);
            key == 0
        });
    }

    pub(super) fn enter_compare_and_swap(&self) {
        spin_until(|| self.word.compare_exchange(0, 1, Acquire, Relaxed).is_ok());
    }

    pub(super) fn enter_yielding(&self) {
        while self.test_and_set() {
            yield_now();
        }
    }

    pub(super) fn enter_bounded_waiting(&self, me: usize) {
        self.set_flag(me, true);
        // Pairs with the fence in `leave_bounded_waiting`. The wait is bounded from here on.
        fence(SeqCst);
        spin_until(|| !self.flag(me) || !self.test_and_set());
        self.set_flag(me, false);
    }

    /// Hands the lock, still held, to the next waiter round the circle.
    pub(super) fn leave_bounded_waiting(&self, me: usize) {
        // Pairs with the fence in `enter_bounded_waiting`.
        fence(SeqCst);
        let mut circle = (me + 1..self.threads).chain(0..me);
        match circle.find(|&index| self.flag(index)) {
            Some(next) => self.set_flag(next, false),
            None => self.clear_word(),
        }
    }
}
