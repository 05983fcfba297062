//! What one thread holds and waits for.
//!
//! A hold is noted after the lock is taken and struck out before it is released, so a thread never
//! claims more than it has. Only the thread writes its record, but for two cases: a thread that
//! unlocks on its behalf strikes out the hold, and the command ends the wait of one that has died.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::{Claim, Key};

pub const MAX_HOLDS: usize = 64;
const FIRST_HOLDS: usize = 3;

#[repr(C)]
pub struct Hold {
    /// A [`Claim`], or 0 for a gap.
    pub claim: AtomicU64,
    pub address: AtomicU64,
    /// The address of the call that took the lock.
    pub site: AtomicU64,
}

impl Hold {
    #[inline(always)]
    pub fn set(&self, claim: Claim, address: u64, site: u64) {
        self.address.store(address, Relaxed);
        self.site.store(site, Relaxed);
        self.claim.store(claim.0, Relaxed);
    }
}

#[repr(C)]
pub struct Wait {
    /// When it began, or 0 if the thread is not waiting. Written last.
    pub since: AtomicU64,
    /// The [`Key`] of the object that the time is booked to.
    pub key: AtomicU64,
    /// The [`Claim`] that the thread cannot go on without: in a condvar wait, the mutex. 0 if the
    /// wait can time out.
    pub needs: AtomicU64,
    pub needs_address: AtomicU64,
    pub lock: AtomicU32,
    pub stack: AtomicU32,
}

/// A stack that was taken a moment ago.
#[repr(C)]
pub struct RecentStack {
    pub caller: AtomicU64,
    pub taken_at: AtomicU64,
    pub stack: AtomicU32,
}

/// What the recorder remembers for itself.
#[repr(C)]
pub struct Scratch {
    pub recent: [RecentStack; 8],
    /// The lock that this thread was last blamed for, and when.
    pub blamed_for: AtomicU64,
    pub blamed_at: AtomicU64,
    /// The stack is known to be readable from here to its top. 0 at first.
    pub stack_floor: AtomicU64,
    pub foreign_stacks: AtomicU32,
}

#[repr(C, align(128))]
pub struct Thread {
    /// Numbers the process. A `fork` or an `exec` makes a new one.
    pub process: AtomicU32,
    pub pid: AtomicU32,
    pub tid: AtomicU32,
    /// The holds from here on are all gaps, but for the [`first_holds`](Self::first_holds).
    pub depth: AtomicU32,
    /// Holds for which there was no room.
    pub unlisted: AtomicU32,
    pub holds: [Hold; MAX_HOLDS],
    pub wait: Wait,
    pub scratch: Scratch,
}

impl Thread {
    /// The places that are looked at whatever `depth` says.
    #[inline(always)]
    pub fn first_holds(&self) -> &[Hold] {
        &self.holds[..FIRST_HOLDS]
    }

    #[inline(always)]
    fn listed(&self) -> &[Hold] {
        &self.holds[..(self.depth.load(Relaxed) as usize).clamp(FIRST_HOLDS, MAX_HOLDS)]
    }

    pub fn holds(&self) -> impl Iterator<Item = (Claim, &Hold)> {
        let holds = self.listed().iter().map(|hold| (Claim(hold.claim.load(Relaxed)), hold));
        holds.filter(|(claim, _)| claim.0 != 0)
    }

    /// False if there was no room.
    #[inline(always)]
    pub fn hold(&self, claim: Claim, address: u64, site: u64) -> bool {
        let listed = self.listed();
        let gap = listed.iter().position(|hold| hold.claim.load(Relaxed) == 0);
        let place = gap.unwrap_or(listed.len());
        let Some(hold) = self.holds.get(place) else {
            self.unlisted.fetch_add(1, Relaxed);
            return false;
        };
        hold.set(claim, address, site);
        self.depth.store(listed.len().max(place + 1) as u32, Relaxed);
        true
    }

    /// Strikes out the thread's own latest hold on `key`, and returns where it was taken.
    #[inline(always)]
    pub fn let_go(&self, key: Key) -> Option<u64> {
        let listed = self.listed();
        let place = listed.iter().rposition(|hold| Claim(hold.claim.load(Relaxed)).key() == key)?;
        listed[place].claim.store(0, Relaxed);
        if place + 1 == listed.len() {
            self.depth.store(place as u32, Relaxed);
        }
        Some(listed[place].site.load(Relaxed))
    }

    /// Like [`let_go`](Self::let_go), for any other thread to call.
    pub fn take_away(&self, key: Key) -> Option<u64> {
        self.holds().filter(|(claim, _)| claim.key() == key).find_map(|(claim, hold)| {
            let site = hold.site.load(Relaxed);
            hold.claim.compare_exchange(claim.0, 0, Relaxed, Relaxed).ok().map(|_| site)
        })
    }
}
