//! One thread's wait for the mutex, from joining the queue to leaving it.
//!
//! A waiter may try for the lock at any time, so `spin` can advise it as it likes. It has two duties.
//! It sleeps for long only when `queue` says that a wake-up is coming, and it leaves through
//! [`Queue::left`], which passes on any that it took.

use super::queue::{Next, Queue, WAITER};
use super::{HELD, Mutex, OVERDUE, PATIENCE, RELEASING, RESERVED};
use crate::arch::Ordering::{Relaxed, SeqCst};
use crate::arch::fence;
use crate::raw::spin::{self, Contest, GRACE};
use crate::sys::clock::{self, Deadline, MILLISECOND, Nanos};
use crate::sys::futex::{self, Wake};

/// A sleeper's first timeout, for each waiter that may be ahead of it: one that times out goes to
/// the back of the kernel's queue. It doubles each time.
const BACKSTOP: Nanos = 20 * MILLISECOND;
const MAX_DOUBLINGS: u32 = 16;

/// What the policy makes of a waiter.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Patient,
    /// No waiter had had a turn for a while when it came, so it need not be patient.
    Rare,
    /// The lock gets more done without it, so it keeps away until its turn.
    Passive,
    /// It was passive, and is again if it finds that the lock is still crowded.
    Readmitted,
}

pub(super) struct Waiter<'a, Fields> {
    mutex: &'a Mutex<Fields>,
    deadline: Option<Deadline>,
    since: Nanos,
    /// How its last sleep ended, if it has slept.
    wake: Option<Wake>,
    /// How often it has been woken.
    wake_ups: u32,
    role: Role,
    backstops: u32,
}

impl<'a, Fields> Waiter<'a, Fields> {
    pub fn join(mutex: &'a Mutex<Fields>, deadline: Option<Deadline>, is_surplus: bool) -> Self {
        let since = clock::now();
        let found = Queue(mutex.queue.fetch_add(WAITER, Relaxed));
        if found.waiters() == 0 {
            mutex.update(|queue| queue.moved_at(since));
        }
        let role = match is_surplus {
            true => Role::Passive,
            false if found.waiters() == 0 && found.age() >= PATIENCE / 2 => Role::Rare,
            false => Role::Patient,
        };
        Self { mutex, deadline, since, wake: None, wake_ups: 0, role, backstops: 0 }
    }

    /// False if the deadline passed first.
    pub fn wait(mut self) -> bool {
        let mutex = self.mutex;
        let acquired = loop {
            if self.wake == Some(Wake::TimedOut) {
                break mutex.try_lock();
            }
            if self.role == Role::Passive && self.keep_away() {
                continue;
            }
            if self.compete() {
                break true;
            }
            let lock = mutex.lock.load(Relaxed);
            if lock & HELD != 0 {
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
        self.wake_ups > 0 || clock::now() - self.since >= PATIENCE
    }

    /// How long it has waited, for each thread in the queue.
    fn wait_per_waiter(&self) -> Nanos {
        (clock::now() - self.since) / self.mutex.queue().waiters().max(1)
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
        if self.role != Role::Rare && mutex.queue().age().max(self.wait_per_waiter()) < PATIENCE {
            let contest = spin::for_busy_lock(|| mutex.progress(), take);
            if contest == Contest::Surplus && self.role == Role::Readmitted {
                self.role = Role::Passive;
            }
            return contest == Contest::Won;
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
        acquired
    }

    /// Asks the next unlock for a wake-up, and sleeps. False if the lock is not held any more.
    fn park(&mut self) -> bool {
        let mutex = self.mutex;
        let is_overtaken = self.role == Role::Rare && self.wake_ups > 0;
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
                // The holder may be stalled for long, so the looks thin out.
                let span = GRACE.max((clock::now() - self.since) / 64);
                self.note(self.mutex.futex().patrol(queue.futex_value(), span, self.deadline));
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

    /// Sleeps without troubling the holder, if it can. One passive waiter naps until it may demand
    /// the lock, and the others sleep until it has left and passed a wake-up on.
    fn keep_away(&mut self) -> bool {
        let mutex = self.mutex;
        let has_time = self.deadline.is_none_or(|deadline| deadline.remaining() > OVERDUE);
        let is_new = self.wake.is_none();
        let is_watched = is_new || mutex.queue().is(Next::Napping);
        if !has_time || !is_watched && !spin::is_busy(|| mutex.progress()) {
            self.role = Role::Readmitted;
            return false;
        }
        let queue = mutex.queue();
        if queue.age() >= PATIENCE {
            return false;
        }
        if queue.is(Next::Parked) {
            return self.park();
        }
        if is_new && queue.is_on_its_way() && self.wake_ups == 0 {
            // Before this waiter relies on another, that one has to show life by claiming the nap.
            if mutex.change(queue, queue.with(Next::Woken)) {
                self.doze(queue.with(Next::Woken), GRACE);
            }
        } else if queue.is(Next::Napping) {
            self.sleep(queue);
        } else if mutex.change(queue, queue.with(Next::Napping)) {
            self.nap();
        }
        true
    }

    /// Keeps away in short spans, until patience is over or the lock has calmed down.
    fn nap(&mut self) {
        let mutex = self.mutex;
        let end = clock::now() + PATIENCE.saturating_sub(mutex.queue().age());
        let relabel =
            |old, new| mutex.update(|queue| if queue.is(old) { queue.with(new) } else { queue });
        loop {
            futex::pause_for(GRACE);
            if clock::now() >= end || !spin::is_busy(|| mutex.progress()) {
                break;
            }
            relabel(Next::Woken, Next::Napping);
        }
        // If this waiter turns passive again, it must not rely on its own nap.
        relabel(Next::Napping, Next::Woken);
        (self.role, self.wake, self.wake_ups) = (Role::Readmitted, Some(Wake::Woken), 1);
    }

    /// Sleeps for the wake-up that `queue` promises.
    fn sleep(&mut self, queue: Queue) {
        let span = (queue.waiters() * BACKSTOP).saturating_mul(1 << self.backstops);
        self.note(self.mutex.futex().patrol(queue.futex_value(), span, self.deadline));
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
        self.wake = Some(wake);
    }
}
