//! One thread's wait for the mutex, from joining the queue to leaving it.
//!
//! A waiter may try for the lock at any time, so `spin` can advise it as it likes. It has two duties.
//! It sleeps for long only when `queue` says that a wake-up is coming, and it leaves through
//! [`Queue::left`], which passes on any that it took.

mod passive;

use super::queue::{Next, Queue, WAITER};
use super::{FREE, HELD, Mutex, OVERDUE, PATIENCE, RELEASING, RESERVED};
use crate::arch::Ordering::{Relaxed, SeqCst};
use crate::arch::fence;
use crate::raw::spin::{self, Contest, GRACE};
use crate::sys::clock::{self, Deadline, MILLISECOND, Nanos};
use crate::sys::futex::Wake;

/// A sleeper's first timeout, for each waiter that may be ahead of it: one that times out goes to
/// the back of the kernel's queue. It doubles each time.
const BACKSTOP: Nanos = 20 * MILLISECOND;
const MAX_DOUBLINGS: u32 = 16;

pub(super) struct Waiter<'a, Fields> {
    mutex: &'a Mutex<Fields>,
    deadline: Option<Deadline>,
    since: Nanos,
    /// How its last sleep ended, if it has slept.
    wake: Option<Wake>,
    /// How often it has been woken.
    wake_ups: u32,
    /// No waiter had had a turn for a while when it came, so it need not be patient.
    is_rare: bool,
    /// It has waited for a lock lately. Only such a thread chooses to keep away.
    is_regular: bool,
    /// The lock gets more done without it, so it keeps away until its turn.
    is_passive: bool,
    /// It has just been woken or has kept away, so its next try is more than one look.
    spins: bool,
    /// The heartbeat when it last began to wait for a sign of life.
    watched: Option<u64>,
    backstops: u32,
}

impl<'a, Fields> Waiter<'a, Fields> {
    pub fn join(mutex: &'a Mutex<Fields>, deadline: Option<Deadline>, is_surplus: bool) -> Self {
        let since = clock::now();
        let found = Queue(mutex.queue.fetch_add(WAITER, Relaxed));
        let is_first = found.waiters() == 0;
        if is_first {
            mutex.update(|queue| queue.moved_at(since));
        }
        let is_regular = spin::is_regular(since);
        let is_surplus = is_surplus && is_regular;
        let mut waiter = Self {
            mutex,
            deadline,
            since,
            wake: None,
            wake_ups: 0,
            is_rare: is_first && !is_surplus && found.age() >= PATIENCE / 2,
            is_regular,
            is_passive: false,
            spins: false,
            watched: None,
            backstops: 0,
        };
        if is_surplus {
            waiter.set_passive(true);
        }
        waiter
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
            match self.compete() {
                Contest::Won => break true,
                Contest::Surplus if self.is_regular => self.set_passive(true),
                _ if self.wake.take() == Some(Wake::Woken) && self.sit_out() => {}
                _ => match mutex.lock.load(Relaxed) {
                    FREE => {}
                    RESERVED if self.take_reserved() => break true,
                    RESERVED => {}
                    _ => _ = self.park(),
                },
            }
        };
        let now = clock::now();
        spin::note_wait_ended(now);
        mutex.update(|queue| if acquired { queue.left().moved_at(now) } else { queue.left() });
        acquired
    }

    fn take_reserved(&mut self) -> bool {
        (self.is_owed_a_turn() || self.outwait_reservation()) && self.mutex.try_lock()
    }

    /// Whether a reservation may be meant for this waiter.
    fn is_owed_a_turn(&self) -> bool {
        self.wake_ups > 0 || clock::now() - self.since >= PATIENCE
    }

    /// How long it has waited, for each thread in the queue.
    fn wait_per_waiter(&self) -> Nanos {
        (clock::now() - self.since) / self.mutex.queue().waiters().max(1)
    }

    /// Tries for the lock. One that has just been woken spins for it, and demands it if its
    /// patience is over.
    fn compete(&mut self) -> Contest {
        let mutex = self.mutex;
        let is_owed = self.is_owed_a_turn();
        let take = || if is_owed { mutex.try_lock() } else { mutex.grab_politely() };
        if self.wake == Some(Wake::Woken) && mutex.idles_for_sleepers() {
            mutex.futex().wake(1);
        }
        if take() {
            return Contest::Won;
        }
        if !core::mem::take(&mut self.spins) {
            return Contest::Lost;
        }
        if !self.is_rare && mutex.queue().age().max(self.wait_per_waiter()) < PATIENCE {
            return spin::for_busy_lock(mutex, || mutex.progress(), take);
        }
        let swap_turns = |old, new| {
            let swap =
                |queue: Queue| if queue.turns() == old { queue.with_turns(new) } else { queue };
            mutex.update(swap).turns() == old
        };
        let mut demanded = false;
        let acquired = spin::for_hand_off(|| demanded = swap_turns(0, 1), || mutex.try_lock());
        if demanded && !acquired {
            swap_turns(1, 0);
        }
        if acquired { Contest::Won } else { Contest::Lost }
    }

    /// Asks the next unlock for a wake-up, and sleeps. False if the lock is not held any more.
    fn park(&mut self) -> bool {
        let mutex = self.mutex;
        let is_overtaken = self.is_rare && self.wake_ups > 0;
        let is_starving = self.wake_ups > 1 && self.wait_per_waiter() > OVERDUE;
        let next = |queue: Queue| match is_starving {
            // Waiters of a higher priority may come back and use up some of them.
            true => queue.with(Next::Parked).with_turns(2 * queue.waiters()),
            false if is_overtaken => queue.with(Next::Parked).with_turns(queue.turns().max(1)),
            false => queue.with(Next::Parked),
        };
        let found = mutex.update(next);
        if !found.is(Next::Parked) {
            spin::settle();
        }
        // Pairs with nothing: it keeps the load after the request, for the sake of an unlock that
        // has missed that request.
        fence(SeqCst);
        let queue = next(found);
        match mutex.lock.load(Relaxed) {
            HELD => self.sleep(queue),
            RELEASING => {
                // If the request is missed, sleepers would depend on this thread's timer alone.
                if found.is_on_its_way() && found.waiters() > 1 {
                    mutex.futex().wake(1);
                }
                // The holder may be stalled for long, so the looks thin out.
                let span = GRACE.max((clock::now() - self.since) / 64);
                self.note(self.mutex.futex().wait_at_most(
                    queue.futex_value(),
                    span,
                    self.deadline,
                ));
            }
            _ => return false,
        }
        true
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
        let is_unclaimed = self.wake == Some(Wake::Elapsed)
            && is_reserved()
            && mutex.queue().futex_value() == queue.futex_value();
        if is_unclaimed {
            spin::note_unclaimed_reservation();
            mutex.update(|queue| queue.with_turns(0));
        }
        is_unclaimed
    }

    /// Sleeps for the wake-up that `queue` promises.
    fn sleep(&mut self, queue: Queue) {
        let span = (queue.waiters() * BACKSTOP).saturating_mul(1 << self.backstops);
        self.note(self.mutex.futex().wait_at_most(queue.futex_value(), span, self.deadline));
        let elapsed = u32::from(self.wake == Some(Wake::Elapsed));
        self.backstops = (self.backstops + elapsed).min(MAX_DOUBLINGS);
    }

    /// Sleeps for a short `span` at most, with no promise of a wake-up.
    fn doze(&mut self, queue: Queue, span: Nanos) {
        let span = self.deadline.map_or(span, |deadline| span.min(deadline.remaining()));
        let wake = self.mutex.futex().nap(queue.futex_value(), span);
        let is_late = wake == Wake::Elapsed && self.deadline.is_some_and(Deadline::has_passed);
        self.note(if is_late { Wake::TimedOut } else { wake });
    }

    fn note(&mut self, wake: Wake) {
        self.wake_ups = self.wake_ups.saturating_add((wake == Wake::Woken).into());
        (self.wake, self.spins) = (Some(wake), wake == Wake::Woken);
        self.is_passive |= wake == Wake::Woken && self.mutex.queue().is_crowded();
    }
}
