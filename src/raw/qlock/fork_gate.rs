//! Lets a primitive forget, once in each forked child, the waiters that did not come along.
//!
//! | Word | Meaning |
//! |---|---|
//! | 0 | Nobody has passed, so there is nothing to forget. |
//! | Generation, `OPEN` | The waiters belong to that generation of the process. |
//! | Generation, `CLOSED` | A thread of that generation is forgetting. The others sleep. |

use crate::arch::AtomicU64;
use crate::arch::Ordering::{Acquire, Release};
use crate::sys::futex::{ALL, Futex, Scope};
use crate::sys::process;

const OPEN: u64 = 0;
const CLOSED: u64 = 1;

/// For process-private objects. A thread passes before it leaves or trusts any trace of a waiter.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct ForkGate(AtomicU64);

impl ForkGate {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU64::new(0))
        }
    }

    /// Returns once `forget` has run in this process, if an ancestor's thread ever passed.
    #[inline]
    pub fn pass(&self, forget: impl FnOnce()) {
        let here = u64::from(process::generation()) << 32;
        // Acquire pairs with the release in `open`.
        if self.0.load(Acquire) != here | OPEN {
            self.open(here, forget);
        }
    }

    #[cold]
    fn open(&self, here: u64, forget: impl FnOnce()) {
        let futex = Futex::low_half(&self.0, Scope::Private);
        let claim = |word| match word {
            0 => Some(here | OPEN),
            _ => (word & !CLOSED != here).then_some(here | CLOSED),
        };
        loop {
            // Acquire pairs with the release below.
            match self.0.fetch_update(Acquire, Acquire, claim) {
                Ok(0) => return,
                Ok(_) => break,
                Err(word) if word & CLOSED == 0 => return,
                Err(_) => futex.wait(CLOSED as u32, None),
            };
        }
        forget();
        // Release pairs with the acquires above.
        self.0.swap(here | OPEN, Release);
        futex.wake(ALL);
    }
}
