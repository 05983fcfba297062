//! One thread's wait for the mutex, from joining the queue to leaving it.
//!
//! A waiter may try for the lock at any time, so `spin` can advise it as it likes. It has two duties.
//! It sleeps for long only when `queue` says that a wake-up is coming, and it leaves through
//! [`Queue::left`], which passes on any that it took.

use super::queue::{Next, Queue};
use super::{ANY_SLEEPER, FIRST_SLEEPER, HELD, Mutex, OVERDUE, PATIENCE, RESERVED};
use crate::arch::Ordering::{Relaxed, SeqCst};
use crate::arch::fence;
use crate::raw::spin;
use crate::sys::clock::{self, Deadline, MICROSECOND, MILLISECOND, Nanos};
use crate::sys::futex::{self, Wake};

/// How long a woken waiter is given to arrive. The kernel's timer slack adds 50 µs.
const GRACE: Nanos = 80 * MICROSECOND;
/// A sleeper's first timeout, for each waiter that may be ahead of it: one that times out goes to
/// the back of the kernel's queue. It doubles each time. A timer beyond the next tick is cheaper.
const BACKSTOP: Nanos = 5 * MILLISECOND;
const MAX_DOUBLINGS: u32 = 16;

pub(super) struct Waiter<'a, Fields> {
    mutex: &'a Mutex<Fields>,
    deadline: Option<Deadline>,
    since: Nanos,
    /// How its last sleep ended, if it has slept.
    wake: Option<Wake>,
    /// Whether the kernel has picked it, as the first in its queue.
    is_first: bool,
    /// Whether the lock gets more done without it, so that it waits for its turn.
    is_passive: bool,
    /// Whether no waiter had had a turn for a while when it came. Then it need not be patient.
    is_rare: bool,
    backstops: u32,
}

impl<'a, Fields> Waiter<'a, Fields> {
    pub fn join(mutex: &'a Mutex<Fields>, deadline: Option<Deadline>, is_passive: bool) -> Self {
        let since = clock::now();
        let begin = |queue: Queue| if queue.waiters() == 0 { queue.moved_at(since) } else { queue };
        let found = mutex.update(|queue| begin(queue).joined());
        let is_rare = !is_passive && found.waiters() == 0 && found.age() >= PATIENCE / 2;
        Self {
            mutex,
            deadline,
            since,
            wake: None,
            is_first: false,
            is_passive,
            is_rare,
            backstops: 0,
        }
    }

    /// False if the deadline passed first.
    pub fn wait(mut self) -> bool {
        let mutex = self.mutex;
        let acquired = loop {
            if self.wake == Some(Wake::TimedOut) {
                break mutex.try_lock();
            }
            if self.is_passive && self.keep_away() {
                continue;
            }
            if self.compete() {
                break true;
            }
            let lock = mutex.lock.load(Relaxed);
            if lock == HELD {
                self.park();
            } else if lock == RESERVED
                && (self.is_owed_a_turn() || self.outwait_reservation())
                && mutex.try_lock()
            {
                break true;
            }
        };
        let now = clock::now();
        mutex.update(|queue| if acquired { queue.left().moved_at(now) } else { queue.left() });
        acquired
    }

    /// Whether a reservation may be meant for this waiter.
    fn is_owed_a_turn(&self) -> bool {
        self.is_first || clock::now() - self.since >= PATIENCE
    }

    /// Tries for the lock. One that has just been woken spins for it, and demands it if its
    /// patience is over.
    fn compete(&mut self) -> bool {
        let mutex = self.mutex;
        let is_owed = self.is_owed_a_turn();
        let take = || if is_owed { mutex.try_lock() } else { mutex.grab_politely() };
        if take() {
            return true;
        }
        if self.wake.take() != Some(Wake::Woken) {
            return false;
        }
        let queue = mutex.queue();
        let has_waited_its_share = clock::now() - self.since >= queue.waiters() * PATIENCE;
        if !self.is_rare && queue.age() < PATIENCE && !has_waited_its_share {
            return spin::for_lock(take);
        }
        let demand = || _ = mutex.update(|queue| queue.with_demand(true));
        spin::for_hand_off(demand, || mutex.try_lock())
    }

    /// Asks the next unlock for a wake-up, and sleeps.
    fn park(&mut self) {
        let (mutex, is_first) = (self.mutex, self.is_first);
        // Whoever has parked since the kernel picked this waiter may have a higher priority.
        let next = |queue: Queue| match is_first && !queue.is(Next::Parked) {
            true => queue.with(Next::ParkedFirst).with_demand(false),
            false => queue.with(Next::Parked).with_demand(false),
        };
        let found = mutex.update(next);
        if !found.is_parked() {
            spin::settle();
        }
        // Pairs with nothing: it keeps the load after the request, for the sake of an unlock that
        // has missed that request.
        fence(SeqCst);
        if mutex.is_locked() {
            self.sleep(next(found));
        }
    }

    /// Leaves a reserved lock to its waiter for a while. True if that has not come in time.
    fn outwait_reservation(&mut self) -> bool {
        let mutex = self.mutex;
        let is_reserved = || mutex.lock.load(Relaxed) == RESERVED;
        if spin::briefly(|| !is_reserved()) {
            return false;
        }
        if !spin::honours_reservations() {
            return true;
        }
        let queue = mutex.queue();
        let Some(left) = GRACE.checked_sub(queue.age()) else { return true };
        self.doze(queue, left);
        let is_unclaimed = self.wake == Some(Wake::Elapsed) && is_reserved();
        if is_unclaimed {
            spin::note_unclaimed_reservation();
        }
        is_unclaimed
    }

    /// Sleeps without troubling the holder, if it can. One passive waiter naps until it may demand
    /// the lock, and the others sleep until it has left and passed a wake-up on.
    fn keep_away(&mut self) -> bool {
        let mutex = self.mutex;
        let has_time = self.deadline.is_none_or(|deadline| deadline.remaining() > OVERDUE);
        self.is_passive =
            has_time && (self.wake.is_none() || spin::is_better_off_alone(|| mutex.progress()));
        let queue = mutex.queue();
        let age = queue.age();
        if !self.is_passive || queue.is_parked() || age >= PATIENCE {
            return false;
        }
        if queue.is(Next::Napping) {
            self.sleep(queue);
        } else if queue.is(Next::Woken) && !self.is_first && self.wake.is_none() {
            // The nap is the woken waiter's, if it comes.
            self.doze(queue, GRACE);
        } else if mutex.update(|now| if now == queue { now.with(Next::Napping) } else { now })
            == queue
        {
            futex::pause_for(PATIENCE - age);
            (self.is_passive, self.is_first, self.wake) = (false, true, Some(Wake::Woken));
        }
        true
    }

    /// Sleeps for the wake-up that `queue` promises.
    fn sleep(&mut self, queue: Queue) {
        let ahead = if queue.is(Next::ParkedFirst) { 1 } else { queue.waiters() };
        let span = (ahead * BACKSTOP).saturating_mul(1 << self.backstops);
        self.note(self.futex().patrol(queue.futex_value(), span, self.deadline));
        let elapsed = u32::from(self.wake == Some(Wake::Elapsed));
        self.backstops = (self.backstops + elapsed).min(MAX_DOUBLINGS);
    }

    /// Sleeps for a short `span` at most, with no promise of a wake-up.
    fn doze(&mut self, queue: Queue, span: Nanos) {
        let span = self.deadline.map_or(span, |deadline| span.min(deadline.remaining()));
        let wake = self.futex().nap(queue.futex_value(), span);
        let is_late = wake == Wake::Elapsed && self.deadline.is_some_and(Deadline::has_passed);
        self.note(if is_late { Wake::TimedOut } else { wake });
    }

    fn note(&mut self, wake: Wake) {
        self.is_first |= wake == Wake::Woken;
        self.wake = Some(wake);
    }

    fn futex(&self) -> futex::Futex {
        self.mutex.futex().lanes(ANY_SLEEPER | if self.is_first { FIRST_SLEEPER } else { 0 })
    }
}
