//! The gate that admits one upgradable reader at a time.
//!
//! | Bit | Meaning | If it is stale |
//! |---|---|---|
//! | `HELD` | A thread has the upgradable hold. | |
//! | `WANTED` | Threads may be asleep. A woken one sets it again for the rest. | One futile wake-up |
//! | `OWED` | A sleeper has been overtaken for [`PATIENCE`], so the next opening is fair. | The same |
//! | `RESERVED` | Open, but newcomers leave it to a woken thread. | It lapses after [`GRACE`] |
//!
//! Only a holder of the rwlock closes the gate, and it opens the gate before it lets go. So a writer
//! always finds it open.

use crate::arch::AtomicU32;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::raw::spin::{self, GRACE, PATIENCE};
use crate::sys::Errno;
use crate::sys::clock::{Deadline, now};
use crate::sys::futex::{Futex, Scope, Wake};

const OPEN: u32 = 0;
const HELD: u32 = 1;
const WANTED: u32 = 2;
const OWED: u32 = 4;
const RESERVED: u32 = 8;

/// All-zero bytes are an open gate. It is process-private.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Gate(AtomicU32);

impl Gate {
    const_fn! {
        pub fn new() -> Self {
            Self(AtomicU32::new(OPEN))
        }
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.load(Relaxed) & HELD != 0
    }

    /// Whether a newcomer may go ahead.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.0.load(Relaxed) == OPEN
    }

    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.0.load(Relaxed) & WANTED != 0
    }

    /// Closes it unless it is held, even if it is reserved.
    #[inline]
    pub fn close(&self) -> bool {
        let closed = |word| (word & HELD == 0).then_some(word & !RESERVED | HELD);
        // Acquire pairs with the releases in `open` and `open_for_sleepers`.
        self.0.fetch_update(Acquire, Relaxed, closed).is_ok()
    }

    /// Opens it, and wakes a sleeper. If `fair`, that one goes before any newcomer.
    #[inline]
    pub fn open(&self, fair: bool) {
        // Release pairs with the acquire in `close`.
        if self.0.compare_exchange(HELD, OPEN, Release, Relaxed).is_err() {
            self.open_for_sleepers(fair);
        }
    }

    #[cold]
    fn open_for_sleepers(&self, fair: bool) {
        let reserves = fair || self.0.load(Relaxed) & OWED != 0;
        // Release as in `open`.
        self.0.swap(if reserves { RESERVED } else { OPEN }, Release);
        if self.futex().wake(1) == 0 && reserves {
            self.cancel_reservation();
        }
    }

    /// Calls `enter` whenever the gate is worth a try, until that has closed it or fails.
    #[cold]
    pub fn wait(
        &self,
        deadline: Option<Deadline>,
        enter: impl Fn() -> Result<bool, Errno>,
    ) -> Result<(), Errno> {
        let (since, mut was_woken) = (now(), false);
        let result = loop {
            spin::for_lock(self, || !self.is_held());
            let word = self.0.load(Relaxed);
            let is_late = deadline.is_some_and(Deadline::has_passed);
            let wake = if word == RESERVED && !was_woken && !is_late {
                self.outwait_reservation()
            } else if word & HELD == 0 {
                match enter() {
                    Ok(false) => continue,
                    result => break result.map(drop),
                }
            } else if is_late {
                Wake::TimedOut
            } else {
                let is_owed = was_woken && now() - since >= PATIENCE;
                let new = word | WANTED | (OWED * u32::from(is_owed));
                // If this fails, the word is not `new` or another thread has made it so.
                let _ = self.0.compare_exchange(word, new, Relaxed, Relaxed);
                self.futex().wait(new, deadline)
            };
            was_woken |= wake == Wake::Woken;
            if wake == Wake::TimedOut {
                break Err(libc::ETIMEDOUT);
            }
        };
        // The wake-up that this thread took was for all who slept.
        if was_woken && result.is_ok() {
            self.0.fetch_or(WANTED, Relaxed);
        } else if was_woken && self.futex().wake(1) == 0 {
            self.cancel_reservation();
        }
        result
    }

    fn outwait_reservation(&self) -> Wake {
        let honours = spin::honours_reservations();
        let wake = if honours { self.futex().nap(RESERVED, GRACE) } else { Wake::Elapsed };
        if wake == Wake::Elapsed && self.cancel_reservation() && honours {
            spin::note_unclaimed_reservation();
        }
        wake
    }

    fn cancel_reservation(&self) -> bool {
        self.0.compare_exchange(RESERVED, OPEN, Relaxed, Relaxed).is_ok()
    }

    fn futex(&self) -> Futex {
        Futex::new(&self.0, Scope::Private)
    }
}
