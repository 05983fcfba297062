//! The book-keeping of waits: how long each lock was waited for, and which holder is to blame.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Id, Key, Kind, Lock, Nanos, Place, Thread, Times, Trace, mix};

const SECOND: Nanos = 1_000_000_000;
/// What a new waiter adds to its entry of `Trace::wanted`.
const ARRIVAL: u32 = 1 << 16 | 1;
/// The role of a tally that is no holder's.
const WAITER: u64 = u64::MAX;
const WAITER_BITS: u32 = 16;
/// A ledger wraps after 78 hours of waiting. One that seems further behind than this has wrapped.
const MAX_LEAD: u64 = (1000 * SECOND) << WAITER_BITS;

impl Times {
    #[inline]
    pub fn add(&self, span: Nanos) {
        self.count.fetch_add(1, Relaxed);
        self.total.fetch_add(span, Relaxed);
        if span > self.worst.load(Relaxed) {
            self.worst.fetch_max(span, Relaxed);
        }
    }
}

impl Lock {
    /// How many threads wait for it.
    #[inline]
    pub fn waiters(&self) -> u64 {
        self.ledger.load(Relaxed) % (1 << WAITER_BITS)
    }

    /// Counts `span` of its waiting as waiting for a turn.
    #[inline]
    pub fn add_turn(&self, span: Nanos) {
        self.turn_taking.fetch_add(span, Relaxed);
        if span > self.longest_turn.load(Relaxed) {
            self.longest_turn.fetch_max(span, Relaxed);
        }
    }
}

impl Trace {
    /// Starts the wait that the rest of `thread.wait` describes.
    pub fn begin_wait(&self, thread: &Thread, now: Nanos) {
        let (wait, key) = (&thread.wait, Key(thread.wait.key.load(Relaxed)));
        if let Some(lock) = self.locks.get(wait.lock.load(Relaxed)) {
            lock.ledger.fetch_add(1u64.wrapping_sub(now << WAITER_BITS), Relaxed);
            self.wanted(key).fetch_add(ARRIVAL, Relaxed);
        }
        // Release pairs with the acquire in `end_wait`, and with the command's.
        wait.since.store(now, Release);
    }

    /// Books the thread's wait, if it has one, and returns its length.
    pub fn end_wait(&self, thread: &Thread, now: Nanos, gave_up: bool) -> Nanos {
        let wait = &thread.wait;
        // Acquire pairs with the release in `begin_wait`.
        let since = wait.since.swap(0, Acquire);
        let (id, key) = (wait.lock.load(Relaxed), Key(wait.key.load(Relaxed)));
        if since == 0 || key.kind() == Kind::Thread {
            return 0;
        }
        if let Some(lock) = self.locks.get(id) {
            lock.ledger.fetch_add((now << WAITER_BITS).wrapping_sub(1), Relaxed);
            if !(gave_up && key.kind().is_held()) || lock.owed.swap(1, Relaxed) != 0 {
                self.wanted(key).fetch_sub(1, Relaxed);
            }
        }
        let span = now.saturating_sub(since);
        self.book(thread, id, span);
        span
    }

    /// Books a wait for lock `id`, at the stack of the thread's latest wait.
    pub fn book(&self, thread: &Thread, id: Id, span: Nanos) {
        let Some(lock) = self.locks.get(id) else {
            self.dropped.waits.fetch_add(1, Relaxed);
            return;
        };
        let tally = self.tally(id, thread.wait.stack.load(Relaxed), WAITER, || None);
        tally.unwrap_or(&lock.rest).add(span);
        lock.histogram.add(span);
        let tid = thread.tid.load(Relaxed);
        let share = self.shares.intern(mix(mix(0, id.into()), tid.into()), |share| {
            share.lock.store(id, Relaxed);
            share.pid.store(thread.pid.load(Relaxed), Relaxed);
            share.tid.store(tid, Relaxed);
        });
        if let Some(share) = self.shares.get(share) {
            share.total.fetch_add(span, Relaxed);
        }
    }

    /// The time waited for `lock` that no holder has been blamed for yet. The caller takes it on.
    pub fn settle(&self, lock: &Lock, now: Nanos) -> Nanos {
        let ledger = lock.ledger.load(Relaxed);
        let waiters = ledger % (1 << WAITER_BITS);
        let was_owed = lock.owed.load(Relaxed) != 0 && lock.owed.swap(0, Relaxed) != 0;
        if was_owed {
            self.wanted(Key(lock.key.load(Relaxed))).fetch_sub(1, Relaxed);
        } else if waiters == 0 {
            return 0;
        }
        let waited = (ledger - waiters).wrapping_add(waiters.wrapping_mul(now << WAITER_BITS));
        // A racing thread with a later `now` may have settled a little more than that.
        let advance = |settled: u64| (settled.wrapping_sub(waited) > MAX_LEAD).then_some(waited);
        let before = lock.settled.fetch_update(Relaxed, Relaxed, advance);
        before.map_or(0, |settled| waited.wrapping_sub(settled) >> WAITER_BITS)
    }

    /// Books `span` of other threads' waiting to a holder. `site` is any number that stands for the
    /// call that took the lock, and spares working out `taken_at` again.
    #[inline]
    pub fn blame(&self, lock: Id, stack: Id, site: u64, taken_at: impl Fn() -> Place, span: Nanos) {
        if let Some(times) = self.tally(lock, stack, site, || Some(taken_at())) {
            times.add(span);
        }
    }

    #[inline]
    fn tally(
        &self,
        lock: Id,
        stack: Id,
        role: u64,
        holder: impl Fn() -> Option<Place>,
    ) -> Option<&Times> {
        let key = mix(mix(mix(0, lock.into()), stack.into()), role);
        let tally = self.tallies.get(self.tallies.intern(key, |tally| {
            let holder = holder();
            tally.lock.store(lock, Relaxed);
            tally.stack.store(stack, Relaxed);
            tally.is_holder.store(holder.is_some().into(), Relaxed);
            tally.taken_at.store(holder.map_or(0, |place| place.0), Relaxed);
        }));
        if tally.is_none() {
            self.dropped.stacks.fetch_add(1, Relaxed);
        }
        tally.map(|tally| &tally.times)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holders_are_blamed_for_each_nanosecond_once_even_after_days() {
        const DAY: Nanos = 24 * 3600 * SECOND;
        // SAFETY: all zero is an empty trace.
        let trace = unsafe { Box::<Trace>::new_zeroed().assume_init() };
        let key = Key::new(Kind::Mutex, crate::Space::new(1), 0x1000);
        let id = trace.locks.intern(key.0, |lock| lock.key.store(key.0, Relaxed));
        let lock = trace.locks.get(id).unwrap();
        for thread in &trace.threads[..2] {
            thread.wait.key.store(key.0, Relaxed);
            thread.wait.lock.store(id, Relaxed);
            trace.begin_wait(thread, 9 * DAY);
        }
        assert_eq!(trace.settle(lock, 10 * DAY), 2 * DAY);
        assert_eq!(trace.settle(lock, 10 * DAY - 1), 0);
        trace.end_wait(&trace.threads[0], 10 * DAY + 5, false);
        trace.end_wait(&trace.threads[1], 10 * DAY + 7, true);
        assert!(trace.demand(key).is_some());
        assert_eq!(trace.settle(lock, 11 * DAY), 12);
        assert!(trace.demand(key).is_none());
    }
}
