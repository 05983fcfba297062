//! One-time initialization, in the four bytes of glibc's.
//!
//! | Word | Meaning |
//! |---|---|
//! | `IDLE` | Nobody has run the initializer to its end, and nobody is running it. |
//! | Generation, `RUNNING` | A thread of that process generation runs it. In a child this is `IDLE`. |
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

    /// Waits out any other thread's run. If true, the caller runs the initializer, and then calls
    /// [`complete`](Self::complete) or [`abandon`](Self::abandon).
    #[cold]
    pub fn begin(&self) -> bool {
        let running = process::generation() << GENERATION_SHIFT | RUNNING;
        let is_running = |word| word & !WANTED == running;
        let next = |word| match word {
            DONE => None,
            _ if is_running(word) => Some(word | WANTED),
            _ => Some(running),
        };
        loop {
            // Acquire pairs with the release in `end`.
            match self.0.fetch_update(Acquire, Acquire, next) {
                Ok(word) if is_running(word) => self.futex().wait(word | WANTED, None),
                outcome => return outcome.is_ok(),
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

    fn end(&self, word: u32) {
        let futex = self.futex();
        // Release pairs with the acquires in `is_done` and `begin`.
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
