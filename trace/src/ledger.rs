//! The book-keeping of waits: how long each lock was waited for, and which holder is to blame.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{
    Id, Key, Kind, LONG_WAIT, Lock, Nanos, Place, Start, Thread, Times, Trace, Weight, mix,
};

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
    fn add(&self, span: Nanos, count: u64) {
        self.count.fetch_add(count, Relaxed);
        self.total.fetch_add(span.saturating_mul(count), Relaxed);
        if span > self.worst.load(Relaxed) {
            self.worst.fetch_max(span, Relaxed);
        }
    }
}

impl Lock {
    /// How many threads wait for it, going by their weights.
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
    /// Draws the weight of a wait for lock `id` that begins now.
    #[inline]
    pub fn weigh(&self, thread: &Thread, id: Id, now: Nanos) -> Start {
        let weight = thread.wait.rate.draw(now);
        let may_sample = || self.locks.get(id).is_some_and(|lock| lock.quota.spend());
        Start::new(
            now,
            if weight != Weight::Exact && may_sample() { weight } else { Weight::Exact },
        )
    }

    /// Starts the wait that the rest of `thread.wait` describes.
    #[inline]
    pub fn begin_wait(&self, thread: &Thread, start: Start) {
        let (wait, key) = (&thread.wait, Key(thread.wait.key.load(Relaxed)));
        self.enter(wait.lock.load(Relaxed), key, start);
        // Release pairs with the acquires in `end_wait` and `Wait::start`.
        wait.start.store(start.0, Release);
    }

    /// Books the thread's wait, if it has one, and returns the time that it stands for.
    #[inline]
    pub fn end_wait(&self, thread: &Thread, now: Nanos, gave_up: bool) -> Nanos {
        let wait = &thread.wait;
        // Acquire pairs with the releases in `begin_wait` and `make_exact`.
        let start = Start(wait.start.swap(0, Acquire));
        let (id, key) = (wait.lock.load(Relaxed), Key(wait.key.load(Relaxed)));
        if start.0 == 0 || key.kind() == Kind::Thread {
            return 0;
        }
        let span = now.saturating_sub(start.time());
        if span >= LONG_WAIT && !gave_up && key.kind().is_held() {
            self.blame_the_last_holder(id, now);
        }
        self.leave(id, key, Start::new(now, start.weight()), gave_up && key.kind().is_held());
        let count = start.weight().waits(span);
        if count != 0 {
            self.book(thread, id, span, count);
        }
        span.saturating_mul(count)
    }

    /// A thread that has just got a lock has caused none of the waiting so far, least of all its own.
    fn blame_the_last_holder(&self, id: Id, now: Nanos) {
        let Some(lock) = self.locks.get(id) else { return };
        if let Some(holder) = self.tallies.get(lock.last_blamed.load(Relaxed)) {
            holder.times.total.fetch_add(self.settle(lock, now), Relaxed);
        }
    }

    /// Gives another thread's wait its true weight if it is long, so that its holder gets the blame.
    pub fn make_exact(&self, thread: &Thread, now: Nanos) {
        let wait = &thread.wait;
        let is_long = |start: &Start| now.saturating_sub(start.time()) >= LONG_WAIT;
        let Some(old) = wait.start().filter(|it| it.weight() != Weight::Exact).filter(is_long)
        else {
            return;
        };
        let (id, key) = (wait.lock.load(Relaxed), Key(wait.key.load(Relaxed)));
        let exact = Start::new(old.time(), Weight::Exact);
        // The wait may end at any point. In this order the ledger never counts below zero.
        self.enter(id, key, exact);
        // Release pairs with the acquire in `end_wait`, which then takes that entry out.
        let is_changed = wait.start.compare_exchange(old.0, exact.0, Release, Relaxed).is_ok();
        self.leave(id, key, if is_changed { old } else { exact }, false);
    }

    /// Counts a waiter from `start` on.
    #[inline]
    fn enter(&self, id: Id, key: Key, start: Start) {
        if let (Some(lock), waiters @ 1..) = (self.locks.get(id), start.weight().waiters()) {
            let entry = 1u64.wrapping_sub(start.time() << WAITER_BITS);
            lock.ledger.fetch_add(entry.wrapping_mul(waiters), Relaxed);
            self.wanted(key).fetch_add(ARRIVAL, Relaxed);
        }
    }

    /// Stops counting a waiter at the time and with the weight of `end`. If it `is_owed`, the lock
    /// stays wanted until its holder has been blamed.
    #[inline]
    fn leave(&self, id: Id, key: Key, end: Start, is_owed: bool) {
        if let (Some(lock), waiters @ 1..) = (self.locks.get(id), end.weight().waiters()) {
            let exit = (end.time() << WAITER_BITS).wrapping_sub(1);
            lock.ledger.fetch_add(exit.wrapping_mul(waiters), Relaxed);
            if !is_owed || lock.owed.swap(1, Relaxed) != 0 {
                self.wanted(key).fetch_sub(1, Relaxed);
            }
        }
    }

    /// Books `count` waits for lock `id`, at the stack of the thread's latest wait.
    pub fn book(&self, thread: &Thread, id: Id, span: Nanos, count: u64) {
        let Some(lock) = self.locks.get(id) else {
            self.dropped.waits.fetch_add(count, Relaxed);
            return;
        };
        let tally = self.tally(id, thread.wait.stack.load(Relaxed), WAITER, || None);
        self.tallies.get(tally).map_or(&lock.rest, |tally| &tally.times).add(span, count);
        lock.histogram.add(span, count as u32);
        let tid = thread.tid.load(Relaxed);
        let share = self.shares.intern(mix(mix(0, id.into()), tid.into()), |share| {
            share.lock.store(id, Relaxed);
            share.pid.store(thread.pid.load(Relaxed), Relaxed);
            share.tid.store(tid, Relaxed);
        });
        if let Some(share) = self.shares.get(share) {
            share.total.fetch_add(span.saturating_mul(count), Relaxed);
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
        let id = self.tally(lock, stack, site, || Some(taken_at()));
        if let (Some(tally), Some(lock)) = (self.tallies.get(id), self.locks.get(lock)) {
            tally.times.add(span, 1);
            if lock.last_blamed.load(Relaxed) != id {
                lock.last_blamed.store(id, Relaxed);
            }
        }
    }

    #[inline]
    fn tally(&self, lock: Id, stack: Id, role: u64, holder: impl Fn() -> Option<Place>) -> Id {
        let key = mix(mix(mix(0, lock.into()), stack.into()), role);
        let tally = self.tallies.intern(key, |tally| {
            let holder = holder();
            tally.lock.store(lock, Relaxed);
            tally.stack.store(stack, Relaxed);
            tally.is_holder.store(holder.is_some().into(), Relaxed);
            tally.taken_at.store(holder.map_or(0, |place| place.0), Relaxed);
        });
        if tally == 0 {
            self.dropped.stacks.fetch_add(1, Relaxed);
        }
        tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Nanos = 24 * 3600 * SECOND;

    /// A trace in which a thread for each weight has waited for one mutex since `time`.
    fn waiting(weights: &[Weight], time: Nanos) -> (Box<Trace>, Key, Id) {
        // SAFETY: all zero is an empty trace.
        let trace = unsafe { Box::<Trace>::new_zeroed().assume_init() };
        let key = Key::new(Kind::Mutex, crate::Space::new(1), 0x1000);
        let id = trace.locks.intern(key.0, |lock| lock.key.store(key.0, Relaxed));
        for (thread, weight) in trace.threads.iter().zip(weights) {
            thread.wait.key.store(key.0, Relaxed);
            thread.wait.lock.store(id, Relaxed);
            trace.begin_wait(thread, Start::new(time, *weight));
        }
        (trace, key, id)
    }

    #[test]
    fn holders_are_blamed_for_each_nanosecond_once_even_after_days() {
        let (trace, key, id) = waiting(&[Weight::Exact; 2], 9 * DAY);
        let lock = trace.locks.get(id).unwrap();
        assert_eq!(trace.settle(lock, 10 * DAY), 2 * DAY);
        assert_eq!(trace.settle(lock, 10 * DAY - 1), 0);
        trace.end_wait(&trace.threads[0], 10 * DAY + 4, false);
        trace.end_wait(&trace.threads[1], 10 * DAY + 8, true);
        assert!(trace.demand(key).is_some());
        assert_eq!(trace.settle(lock, 11 * DAY), 12);
        assert!(trace.demand(key).is_none());
    }

    #[test]
    fn a_short_wait_counts_by_its_weight() {
        for weight in [Weight::Exact, Weight::Skipped, Weight::Sampled] {
            let (trace, key, id) = waiting(&[weight], DAY);
            let time = 1000 * weight.waiters();
            assert_eq!(trace.settle(trace.locks.get(id).unwrap(), DAY + 1000), time);
            assert_eq!(trace.end_wait(&trace.threads[0], DAY + 1000, false), time);
            assert!(trace.demand(key).is_none());
        }
    }

    #[test]
    fn a_long_wait_counts_once_whatever_its_weight() {
        for weight in [Weight::Exact, Weight::Skipped, Weight::Sampled] {
            let (trace, key, id) = waiting(&[weight], DAY);
            let lock = trace.locks.get(id).unwrap();
            trace.make_exact(&trace.threads[0], DAY + LONG_WAIT);
            assert_eq!(trace.settle(lock, DAY + SECOND), SECOND);
            assert_eq!(trace.end_wait(&trace.threads[0], DAY + SECOND, false), SECOND);
            assert!(trace.demand(key).is_none() && lock.waiters() == 0);
        }
    }
}
