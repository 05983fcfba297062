//! One-time initialization, in the four bytes of glibc's.
//!
//! | Word | Meaning |
//! |---|---|
//! | `IDLE` | Nobody has run the initializer to its end, and nobody is running it. |
//! | `FAILED` | The same, but a run has panicked. Only the Rust API leaves this. |
//! | Generation, `RUNNING` | A thread of that process generation runs it. In a child this is `FAILED`. |
//! | The same and `WANTED` | Also, threads may be asleep. |
//! | `DONE` | It has returned. This is final, and glibc's value. |
//!
//! A run that is abandoned wakes every sleeper, and one of them runs next. Nobody can starve.

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Release};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::process;

const IDLE: u32 = 0;
const DONE: u32 = 2;
const RUNNING: u32 = 1;
/// The same bit as `DONE`, which never has `RUNNING` beside it.
const WANTED: u32 = 2;
const GENERATION_SHIFT: u32 = 2;
const FAILED: u32 = 1 << GENERATION_SHIFT;

/// How far the initializers have got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    New,
    /// One has panicked, or was left behind by `fork`.
    Failed,
    Running,
    Done,
}

/// The word of a run in this process.
fn running() -> u32 {
    process::generation() << GENERATION_SHIFT | RUNNING
}

impl Progress {
    fn of(word: u32) -> Self {
        match word {
            IDLE => Self::New,
            DONE => Self::Done,
            _ if word & !WANTED == running() => Self::Running,
            _ => Self::Failed,
        }
    }
}

/// All-zero bytes have not run yet. It is process-private.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Once(AtomicU32);

impl Once {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU32::new(IDLE))
        }
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        // Acquire pairs with the release in `end`.
        self.0.load(Acquire) == DONE
    }

    pub fn progress(&self) -> Progress {
        // Acquire pairs with the release in `end`.
        Progress::of(self.0.load(Acquire))
    }

    /// Waits out any other thread's run. If true, the caller runs the initializer, and then calls
    /// [`complete`](Self::complete), [`abandon`](Self::abandon) or [`fail`](Self::fail).
    #[inline]
    pub fn begin(&self) -> bool {
        self.begin_from() != Progress::Done
    }

    /// [`begin`](Self::begin), but returns what the caller takes over, or `Done`.
    #[cold]
    pub fn begin_from(&self) -> Progress {
        let next = |word| match Progress::of(word) {
            Progress::Done => None,
            Progress::Running => Some(word | WANTED),
            Progress::New | Progress::Failed => Some(running()),
        };
        loop {
            // Acquire pairs with the release in `end`.
            let (Ok(word) | Err(word)) = self.0.fetch_update(Acquire, Acquire, next);
            match Progress::of(word) {
                Progress::Running => self.futex().wait(word | WANTED, None),
                found => return found,
            };
        }
    }

    pub fn complete(&self) {
        self.end(DONE);
    }

    /// Lets the next caller try again.
    pub fn abandon(&self) {
        self.end(IDLE);
    }

    /// [`abandon`](Self::abandon), and tells the next caller so.
    pub fn fail(&self) {
        self.end(FAILED);
    }

    fn end(&self, word: u32) {
        let futex = self.futex();
        // Release pairs with the acquires in `is_done`, `progress` and `begin_from`.
        if self.0.swap(word, Release) & WANTED != 0 {
            futex.wake(ALL);
        }
    }

    fn futex(&self) -> Futex {
        Futex::new(&self.0, Scope::Private)
    }

    /// Runs a C or C++ `initializer` unless one has returned before. A run is abandoned if it is
    /// left by an exception, cancellation, `pthread_exit` or `longjmp`.
    ///
    /// # Safety
    /// `initializer` must be safe to call, and no frame up to the C caller may own a destructor.
    #[cfg(not(loom))]
    #[inline]
    pub unsafe fn call(&self, initializer: unsafe extern "C" fn()) {
        unsafe extern "C" fn abandon(once: *const ()) {
            // SAFETY: this is the argument below, and its call has not returned.
            unsafe { &*once.cast::<Once>() }.abandon();
        }
        if !self.is_done() && self.begin() {
            let once = core::ptr::from_ref(self).cast();
            // SAFETY: the caller's promise.
            unsafe { crate::sys::unwind::call_guarded(initializer, abandon, once) };
            self.complete();
        }
    }
}
