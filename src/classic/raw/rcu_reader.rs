//! What one thread tells RCU's writers, and how a writer waits for it.
//!
//! | Bits of `section` | Meaning |
//! |---|---|
//! | 0–31 | How deeply the thread's read sections nest; 0 outside them. |
//! | 32–63 | The value of `period` when the outermost one began. |
//!
//! Only the thread writes `section`, with one plain store a call, so a signal handler may read at
//! any point. A writer waits until it sees the depth 0 or the period changed: either way, the
//! section that it saw has ended. It moves `period` on so that back-to-back sections differ. Safety
//! does not depend on `period`, which may wrap, and writers need no lock among themselves.
//!
//! A reader needs a full fence between entering and its first load, and a writer one between
//! unpublishing and looking here. The callers supply both. Readers never wait, and wake nobody: a
//! writer polls, and waits for one section of each thread at most.
//!
//! `parkline.h` inlines `enter` and `leave`, so this format is frozen.

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{AtomicU32, AtomicU64};
use crate::raw::spin;
use crate::sys::broken;
use crate::sys::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::sys::futex::{Futex, Scope};

const FIRST_NAP: Nanos = 10 * MICROSECOND;
const LONGEST_NAP: Nanos = 5 * MILLISECOND;

const PERIOD_SHIFT: u32 = 32;

fn depth(section: u64) -> u32 {
    section as u32
}

fn period(section: u64) -> u32 {
    (section >> PERIOD_SHIFT) as u32
}

/// All-zero bytes are a thread outside any section.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Reader {
    section: AtomicU64,
    period: AtomicU32,
}

impl Reader {
    /// A reader whose periods count from `period`.
    pub fn starting_at(period: u32) -> Self {
        Self { section: AtomicU64::new(0), period: AtomicU32::new(period) }
    }

    pub fn is_reading(&self) -> bool {
        depth(self.section.load(Relaxed)) != 0
    }

    /// Every store releases, and pairs with the acquires in `await_section_end`: whichever of them
    /// a writer reads, the sections that had ended by then are behind it.
    #[inline(always)]
    fn publish(&self, section: u64) {
        self.section.store(section, Release);
    }

    #[inline(always)]
    pub fn enter(&self) {
        let section = self.section.load(Relaxed);
        if depth(section) == 0 {
            return self.publish(u64::from(self.period.load(Relaxed)) << PERIOD_SHIFT | 1);
        }
        core::hint::cold_path();
        if depth(section) == u32::MAX {
            broken();
        }
        self.publish(section + 1);
    }

    #[inline(always)]
    pub fn leave(&self) {
        let section = self.section.load(Relaxed);
        if depth(section) == 1 {
            // A constant, so that the next section does not wait for this one's load.
            return self.publish(0);
        }
        core::hint::cold_path();
        if depth(section) == 0 {
            broken();
        }
        self.publish(section - 1);
    }

    /// Ends the sections of a thread that no longer exists.
    pub fn abandon(&self) {
        self.publish(0);
    }

    /// Waits for the section that is open now, if any. `stalled` runs between long sleeps.
    pub fn await_section_end(&self, stalled: impl Fn()) {
        // The acquires pair with the release in `publish`.
        let seen = self.section.load(Acquire);
        if depth(seen) == 0 {
            return;
        }
        // Fails if another writer has moved it on already.
        let next = period(seen).wrapping_add(1);
        let _ = self.period.compare_exchange(period(seen), next, Relaxed, Relaxed);
        let ended = || {
            let section = self.section.load(Acquire);
            depth(section) == 0 || period(section) != period(seen)
        };
        if ended() || spin::for_turn(ended) {
            return;
        }
        let mut nap = FIRST_NAP;
        while !ended() {
            Futex::new(&self.period, Scope::Private).wait_at_most(
                self.period.load(Relaxed),
                nap,
                None,
            );
            nap = (2 * nap).min(LONGEST_NAP);
            if nap == LONGEST_NAP {
                stalled();
            }
        }
    }
}
