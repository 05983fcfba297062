//! The textbook's mutual exclusion algorithms, **for study only**.
//!
//! They spin without limit and never sleep, they know nothing of `fork` or timeouts, and three are
//! wrong on purpose. So a [`Lock`] guards no data. Real programs want a mutex.
//!
//! ```
//! use parkline::classic::teaching::{Algorithm, Error, Lock};
//!
//! let lock = Lock::new(Algorithm::Peterson, 2)?;
//! lock.lock(0)?;
//! lock.unlock(0)?;
//! assert_eq!(lock.lock(2), Err(Error::IndexOutOfRange { index: 2, threads: 2 }));
//! # Ok::<(), Error>(())
//! ```

mod hardware;
mod software;

use core::fmt;

use crate::arch::Ordering::Relaxed;
use crate::arch::{AtomicU32, AtomicU64, pause};

/// The most threads that one lock can serve.
pub const MAX_THREADS: usize = if cfg!(loom) { 3 } else { 64 };

/// A way to attempt mutual exclusion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u32)]
pub enum Algorithm {
    /// Two threads take turns. **No progress**: one cannot enter twice running.
    StrictAlternation,
    /// Each of two threads raises its flag and waits for the other's to drop. **Deadlocks.**
    FlagsOnly,
    /// Flags, and a turn to break ties, for two threads. A waiter is overtaken once at most.
    Peterson,
    /// Peterson's without its fences. **Both threads can enter**, as loads pass earlier stores.
    PetersonUnfenced,
    /// For two threads: the one out of turn backs off, and can be overtaken until it runs again.
    Dekker,
    /// Lamport's numbered tickets, from loads and stores alone. First come, first served.
    Bakery,
    /// A spinlock on test-and-set. A waiter can starve.
    TestAndSet,
    /// A spinlock that swaps a key with the lock word. A waiter can starve.
    Swap,
    /// A spinlock on compare-and-swap. A waiter can starve.
    CompareAndSwap,
    /// Test-and-set with a `waiting[]` array. Each other thread overtakes a waiter once at most.
    BoundedWaiting,
    /// Test-and-set that yields the processor between attempts. A waiter can starve.
    Yielding,
}

impl Algorithm {
    /// How many threads it can serve: 2 or [`MAX_THREADS`].
    pub const fn max_threads(self) -> usize {
        use Algorithm::*;
        match self {
            StrictAlternation | FlagsOnly | Peterson | PetersonUnfenced | Dekker => 2,
            _ => MAX_THREADS,
        }
    }
}

/// A misuse of a [`Lock`], which is left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The algorithm cannot serve that many threads.
    ThreadCount {
        /// The number asked for.
        threads: usize,
        /// The most it can serve.
        limit: usize,
    },
    /// The index is not below the lock's number of threads.
    IndexOutOfRange {
        /// The index given.
        index: usize,
        /// The lock's number of threads.
        threads: usize,
    },
    /// That index holds the lock already.
    AlreadyHeld,
    /// That index does not hold the lock.
    NotHeld,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::ThreadCount { threads, limit } => {
                write!(out, "the algorithm serves 1 to {limit} threads, not {threads}")
            }
            Self::IndexOutOfRange { index, threads } => {
                write!(out, "index {index} is out of range for {threads} threads")
            }
            Self::AlreadyHeld => out.write_str("that index holds the lock already"),
            Self::NotHeld => out.write_str("that index does not hold the lock"),
        }
    }
}

impl core::error::Error for Error {}

/// What one thread writes for the others to read.
#[derive(Debug, Default)]
struct Seat {
    /// The textbook's `flag[i]`, `choosing[i]` or `waiting[i]`.
    flag: AtomicU32,
    /// Whether it holds the lock. This only detects misuse.
    inside: AtomicU32,
    /// The bakery's `number[i]`. At 64 bits it does not wrap in centuries.
    ticket: AtomicU64,
}

/// A teaching lock. Each thread uses an index of its own, counted from 0.
#[derive(Debug)]
pub struct Lock {
    algorithm: Algorithm,
    threads: usize,
    /// The textbook's `turn` or `lock`.
    word: AtomicU32,
    seats: [Seat; MAX_THREADS],
}

fn spin_until(mut done: impl FnMut() -> bool) {
    while !done() {
        pause();
    }
}

impl Lock {
    /// A free lock for `threads` threads. Under strict alternation, index 0 goes first.
    pub fn new(algorithm: Algorithm, threads: usize) -> Result<Self, Error> {
        let limit = algorithm.max_threads();
        if !(1..=limit).contains(&threads) {
            return Err(Error::ThreadCount { threads, limit });
        }
        let seats = core::array::from_fn(|_| Seat::default());
        Ok(Self { algorithm, threads, word: AtomicU32::new(0), seats })
    }

    fn inside(&self, index: usize) -> Result<&AtomicU32, Error> {
        let seat = self.seats[..self.threads].get(index);
        Ok(&seat.ok_or(Error::IndexOutOfRange { index, threads: self.threads })?.inside)
    }

    /// Runs the entry section, spinning for as long as it takes.
    pub fn lock(&self, index: usize) -> Result<(), Error> {
        let inside = self.inside(index)?;
        if inside.load(Relaxed) != 0 {
            return Err(Error::AlreadyHeld);
        }
        match self.algorithm {
            Algorithm::StrictAlternation => self.await_turn(index),
            Algorithm::FlagsOnly => self.enter_flags_only(index),
            Algorithm::Peterson => self.enter_peterson::<true>(index),
            Algorithm::PetersonUnfenced => self.enter_peterson::<false>(index),
            Algorithm::Dekker => self.enter_dekker(index),
            Algorithm::Bakery => self.enter_bakery(index),
            Algorithm::TestAndSet => self.enter_test_and_set(),
            Algorithm::Swap => self.enter_swap(),
            Algorithm::CompareAndSwap => self.enter_compare_and_swap(),
            Algorithm::BoundedWaiting => self.enter_bounded_waiting(index),
            Algorithm::Yielding => self.enter_yielding(),
        }
        inside.store(1, Relaxed);
        Ok(())
    }

    /// Runs the exit section.
    pub fn unlock(&self, index: usize) -> Result<(), Error> {
        use Algorithm::*;
        let inside = self.inside(index)?;
        if inside.load(Relaxed) == 0 {
            return Err(Error::NotHeld);
        }
        inside.store(0, Relaxed);
        match self.algorithm {
            StrictAlternation => self.give_turn(index),
            FlagsOnly | Peterson | PetersonUnfenced => self.set_flag(index, false),
            Dekker => self.leave_dekker(index),
            Bakery => self.leave_bakery(index),
            TestAndSet | Swap | CompareAndSwap | Yielding => self.clear_word(),
            BoundedWaiting => self.leave_bounded_waiting(index),
        }
        Ok(())
    }
}
