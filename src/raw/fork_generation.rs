//! Lets an object drop the waiters that it counted before a `fork`, exactly once.
//!
//! | Word | Meaning |
//! |---|---|
//! | 0 | No thread has ever waited. |
//! | a generation | The recorded waiters belong to that process. |
//! | a generation, `RESETTING` | A thread of that process is dropping an ancestor's waiters. |

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Release};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::process;

const RESETTING: u32 = 1 << 31;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct ForkGeneration(AtomicU32);

#[inline]
fn this_process() -> u32 {
    (process::generation() & !RESETTING).max(1)
}

impl ForkGeneration {
    const_fn! {
        #[inline]
        pub fn new() -> Self {
            Self(AtomicU32::new(0))
        }
    }

    /// Whether a thread of this process has called [`adopt`](Self::adopt).
    #[inline]
    pub fn is_current(&self) -> bool {
        // Acquire pairs with the release after a reset.
        self.0.load(Acquire) == this_process()
    }

    /// True only if [`is_current`](Self::is_current) is. It makes no call.
    #[inline(always)]
    pub fn is_surely_current(&self) -> bool {
        let generation = process::known_generation();
        // Acquire pairs with the release after a reset.
        matches!(generation, 1..RESETTING) && self.0.load(Acquire) == generation
    }

    /// Call before recording or trusting waiters. Runs `reset` if they are an ancestor's.
    #[inline]
    pub fn adopt(&self, reset: impl FnOnce()) {
        if !self.is_current() {
            self.adopt_slowly(reset);
        }
    }

    #[cold]
    fn adopt_slowly(&self, reset: impl FnOnce()) {
        let (ours, futex) = (this_process(), Futex::new(&self.0, Scope::Private));
        let claim = |word| match word {
            0 => Some(ours),
            _ => (word & !RESETTING != ours).then_some(ours | RESETTING),
        };
        loop {
            // Both acquires pair with the release below.
            match self.0.fetch_update(Acquire, Acquire, claim) {
                Ok(0) => return,
                Ok(_) => break,
                Err(word) if word == ours => return,
                Err(word) => futex.wait(word, None),
            };
        }
        reset();
        // Release pairs with the acquires above and in `is_current`.
        self.0.store(ours, Release);
        futex.wake(ALL);
    }
}
