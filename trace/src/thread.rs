//! What one thread holds and waits for.
//!
//! A hold is noted after the lock is taken and struck out before it is released, so a thread never
//! claims more than it has. Only the thread writes its record, but for three cases: a thread that
//! unlocks on its behalf strikes out the hold, and the command ends the wait of one that has died,
//! and makes a long wait exact.

use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::{Claim, Key, Nanos, Rate, Start, Turn};

pub const MAX_HOLDS: usize = 64;

#[repr(C)]
pub struct Hold {
    /// A [`Claim`], or 0 for a gap.
    pub claim: AtomicU64,
    pub address: AtomicU64,
    /// The address of the call that took the lock.
    pub site: AtomicU64,
    /// The tick at which it was taken.
    pub since: AtomicU64,
}

impl Hold {
    #[inline(always)]
    fn set(&self, claim: Claim, address: u64, site: u64, tick: Nanos) {
        self.address.store(address, Relaxed);
        self.site.store(site, Relaxed);
        self.since.store(tick, Relaxed);
        self.claim.store(claim.0, Relaxed);
    }
}

#[repr(C)]
pub struct Wait {
    /// A [`Start`], or 0 if the thread is not waiting. Written last.
    pub(crate) start: AtomicU64,
    /// The [`Key`] of the object that the time is booked to.
    pub key: AtomicU64,
    /// The [`Claim`] that the thread cannot go on without: in a condvar wait, the mutex. 0 if the
    /// wait can time out.
    pub needs: AtomicU64,
    pub needs_address: AtomicU64,
    pub lock: AtomicU32,
    pub stack: AtomicU32,
    /// 1 if a deadline or another process may end it.
    pub is_open: AtomicU32,
    pub rate: Rate,
}

impl Wait {
    /// `None` if the thread is not waiting.
    #[inline]
    pub fn start(&self) -> Option<Start> {
        // Acquire pairs with the release in `Trace::begin_wait`.
        Some(Start(self.start.load(Acquire))).filter(|start| start.0 != 0)
    }
}

/// A stack that was taken a moment ago.
#[repr(C)]
pub struct RecentStack {
    pub caller: AtomicU64,
    pub taken_at: AtomicU64,
    pub stack: AtomicU32,
    /// Grows each time that it is taken again.
    pub renewals: AtomicU32,
}

/// What the recorder remembers for itself.
#[repr(C)]
pub struct Scratch {
    recent: [[RecentStack; 4]; 16],
    pub turns: [Turn; 16],
    /// A hash of the lock, its demand and the tick at the last release that met waiters.
    pub last_release: AtomicU64,
    /// The lock that this thread was last blamed for, and when.
    pub blamed_for: AtomicU64,
    pub blamed_at: AtomicU64,
    /// The stack is known to be readable from here to its top. 0 at first.
    pub stack_floor: AtomicU64,
    pub foreign_stacks: AtomicU32,
    /// How often a walk has had to check a page outside that part.
    pub page_checks: AtomicU32,
}

impl Scratch {
    /// The entry of the call with this hash, or else the stalest that it may take. It has a choice,
    /// or two busy calls could displace each other and be unwound every time.
    #[inline]
    pub fn recent_stack(&self, call: u64) -> &RecentStack {
        let row = &self.recent[(call >> 32) as usize % self.recent.len()];
        let stalest = || row.iter().min_by_key(|entry| entry.taken_at.load(Relaxed));
        row.iter()
            .find(|entry| entry.caller.load(Relaxed) == call)
            .or_else(stalest)
            .unwrap_or(&row[0])
    }
}

#[repr(C, align(128))]
pub struct Thread {
    /// Numbers the process. A `fork` or an `exec` makes a new one.
    pub process: AtomicU32,
    pub pid: AtomicU32,
    pub tid: AtomicU32,
    /// The holds from here on are all gaps.
    pub depth: AtomicU32,
    /// Holds that were struck out to make room.
    pub unlisted: AtomicU32,
    pub holds: [Hold; MAX_HOLDS],
    pub wait: Wait,
    pub scratch: Scratch,
}

impl Thread {
    #[inline(always)]
    pub fn turn(&self, key: Key) -> &Turn {
        &self.scratch.turns[key.place(self.scratch.turns.len())]
    }

    #[inline(always)]
    fn listed(&self) -> &[Hold] {
        &self.holds[..(self.depth.load(Relaxed) as usize).min(MAX_HOLDS)]
    }

    pub fn holds(&self) -> impl Iterator<Item = (Claim, &Hold)> {
        let holds = self.listed().iter().map(|hold| (Claim(hold.claim.load(Relaxed)), hold));
        holds.filter(|(claim, _)| claim.0 != 0)
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.depth.load(Relaxed) as usize >= MAX_HOLDS
    }

    /// Adds a hold to the end of the list. False if there is no room there.
    #[inline(always)]
    pub fn push(&self, claim: Claim, address: u64, site: u64, tick: Nanos) -> bool {
        let depth = self.depth.load(Relaxed);
        let Some(hold) = self.holds.get(depth as usize) else { return false };
        self.depth.store(depth + 1, Relaxed);
        hold.set(claim, address, site, tick);
        true
    }

    /// Strikes out the hold at the end of the list if it passes `test`. The list may then end in gaps.
    #[inline(always)]
    pub fn pop_if(&self, test: impl FnOnce(Claim, &Hold) -> bool) -> bool {
        let place = self.depth.load(Relaxed).wrapping_sub(1);
        let Some(hold) = self.holds.get(place as usize) else { return false };
        let claim = hold.claim.load(Relaxed);
        if claim == 0 || !test(Claim(claim), hold) {
            return false;
        }
        hold.claim.store(0, Relaxed);
        self.depth.store(place, Relaxed);
        true
    }

    /// Drops the gaps at the end of the list.
    #[inline(always)]
    fn trim(&self) {
        let last = self.listed().iter().rposition(|hold| hold.claim.load(Relaxed) != 0);
        self.depth.store(last.map_or(0, |last| last as u32 + 1), Relaxed);
    }

    /// False if an older hold had to make room.
    #[inline(always)]
    pub fn hold(&self, claim: Claim, address: u64, site: u64, tick: Nanos) -> bool {
        self.trim();
        if self.push(claim, address, site, tick) {
            return true;
        }
        let (hold, had_room) = self.make_room();
        hold.set(claim, address, site, tick);
        had_room
    }

    /// A gap, or else the oldest hold: its lock is the likeliest to have been freed while locked.
    #[cold]
    fn make_room(&self) -> (&Hold, bool) {
        if let Some(gap) = self.holds.iter().find(|hold| hold.claim.load(Relaxed) == 0) {
            return (gap, true);
        }
        // Among holds of one tick, the places take turns.
        let start = self.unlisted.fetch_add(1, Relaxed) as usize;
        let holds = (0..MAX_HOLDS).map(|step| &self.holds[(start + step) % MAX_HOLDS]);
        let oldest = holds.min_by_key(|hold| hold.since.load(Relaxed)).unwrap_or(&self.holds[0]);
        oldest.claim.store(0, Relaxed);
        (oldest, false)
    }

    /// Strikes out the thread's own latest hold on `key`, and returns where and when it was taken.
    #[inline(always)]
    pub fn let_go(&self, key: Key) -> Option<(u64, Nanos)> {
        let is_it = |hold: &&Hold| Claim(hold.claim.load(Relaxed)).key() == key;
        let hold = self.listed().iter().rfind(is_it)?;
        hold.claim.store(0, Relaxed);
        self.trim();
        Some((hold.site.load(Relaxed), hold.since.load(Relaxed)))
    }

    /// Like [`let_go`](Self::let_go), for any other thread to call.
    pub fn take_away(&self, key: Key) -> Option<(u64, Nanos)> {
        self.holds().filter(|(claim, _)| claim.key() == key).find_map(|(claim, hold)| {
            let taken = (hold.site.load(Relaxed), hold.since.load(Relaxed));
            hold.claim.compare_exchange(claim.0, 0, Relaxed, Relaxed).ok().map(|_| taken)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Kind, Space};

    #[test]
    fn any_four_calls_keep_their_stacks() {
        // SAFETY: all zero is an empty record.
        let scratch = unsafe { Box::<Scratch>::new_zeroed().assume_init() };
        // They differ only in bits that do not pick the row.
        for call in 1..=5 {
            let entry = scratch.recent_stack(call);
            entry.caller.store(call, Relaxed);
            entry.taken_at.store(call, Relaxed);
        }
        let is_kept = |call| scratch.recent_stack(call).caller.load(Relaxed) == call;
        assert_eq!([1, 2, 3, 4, 5].map(is_kept), [false, true, true, true, true]);
    }

    #[test]
    fn locking_hand_over_hand_leaves_room_for_later_holds() {
        // SAFETY: all zero is an empty record.
        let thread = unsafe { Box::<Thread>::new_zeroed().assume_init() };
        let key = |node| Key::new(Kind::Mutex, Space::new(1), node);
        let take = |node| {
            let claim = Claim::new(key(node), false);
            assert!(thread.push(claim, node, 0, 0) || thread.hold(claim, node, 0, 0));
        };
        for length in 1..3 * MAX_HOLDS as u64 {
            take(0);
            for node in 0..length {
                take(node + 1);
                assert!(thread.let_go(key(node)).is_some());
                assert!(thread.holds().map(|(claim, _)| claim.key()).eq([key(node + 1)]));
            }
            let is_last = |claim: Claim, _: &Hold| claim.key() == key(length);
            assert!(thread.pop_if(is_last) || thread.let_go(key(length)).is_some());
            assert_eq!(thread.holds().count(), 0);
        }
        take(0);
        thread.let_go(key(0));
        assert_eq!(thread.depth.load(Relaxed), 0);
    }
}
