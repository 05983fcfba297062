//! glibc's semaphore: the value in the low half of a word, and the waiters in the high half. It never
//! spins, and a post wakes a sleeper whenever a waiter is counted.

use crate::arch::{AtomicU64, Ordering::Relaxed};
use crate::locks;
use crate::machine::Nanos;
use crate::sys::futex::{Futex, Scope, Wake};

const WAITER: u64 = 1 << 32;

pub struct Semaphore {
    word: AtomicU64,
    scope: Scope,
}

impl Semaphore {
    pub fn new(value: u32, scope: Scope) -> Self {
        Self { word: AtomicU64::new(value.into()), scope }
    }

    /// Subtracts `amount` if the value is not 0.
    fn subtract(&self, amount: u64) -> bool {
        let change = |word| (word % WAITER > 0).then(|| word - amount);
        self.word.fetch_update(Relaxed, Relaxed, change).is_ok()
    }
}

impl locks::Semaphore for Semaphore {
    fn wait(&self, _: Option<Nanos>) -> bool {
        if self.subtract(1) {
            return true;
        }
        self.word.fetch_add(WAITER, Relaxed);
        while !self.subtract(WAITER + 1) {
            if Futex::low_half(&self.word, self.scope).wait(0, None) == Wake::Interrupted {
                self.word.fetch_sub(WAITER, Relaxed);
                return false;
            }
        }
        true
    }

    fn try_wait(&self) -> bool {
        self.subtract(1)
    }

    fn post(&self) {
        let old = self.word.fetch_update(Relaxed, Relaxed, |word| Some(word + 1));
        if old.is_ok_and(|word| word >= WAITER) {
            Futex::low_half(&self.word, self.scope).wake(1);
        }
    }

    fn value(&self) -> u32 {
        self.word.load(Relaxed) as u32
    }
}
