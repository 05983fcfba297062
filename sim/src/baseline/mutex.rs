//! glibc's normal mutex: a word that is free, held, or held with sleepers. It never spins.

use super::futex;
use crate::arch::{AtomicU32, Ordering::Relaxed};
use crate::locks::Lock;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

#[derive(Default)]
pub struct Mutex {
    word: AtomicU32,
    /// Stands for `__owner`, `__nusers` and `__kind`, which each call reads and writes.
    owner: AtomicU32,
}

impl Mutex {
    /// Also how a condvar waiter relocks, so its unlock always makes a system call.
    pub fn lock_as_contended(&self) {
        while self.word.swap(CONTENDED, Relaxed) != FREE {
            futex(&self.word).wait(CONTENDED, None);
        }
        self.owner.store(1, Relaxed);
    }
}

impl Lock for Mutex {
    fn lock(&self) {
        if !self.try_lock() {
            if self.word.load(Relaxed) == CONTENDED {
                futex(&self.word).wait(CONTENDED, None);
            }
            self.lock_as_contended();
        }
    }

    fn try_lock(&self) -> bool {
        self.owner.load(Relaxed);
        let is_taken = self.word.compare_exchange(FREE, HELD, Relaxed, Relaxed).is_ok();
        if is_taken {
            self.owner.store(1, Relaxed);
        }
        is_taken
    }

    fn unlock(&self) {
        self.owner.load(Relaxed);
        self.owner.store(0, Relaxed);
        if self.word.swap(FREE, Relaxed) == CONTENDED {
            futex(&self.word).wake(1);
        }
    }

    fn is_held(&self) -> bool {
        self.word.load(Relaxed) != FREE
    }
}
