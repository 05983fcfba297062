//! Waiting without troubling the holder, for a lock that gets no more done with one more thread.
//!
//! One waiter that has taken a wake-up keeps it, and naps by its own timer until it may demand the
//! lock. Unlocks wake nobody meanwhile. The others sleep until it has left and passed that wake-up on,
//! so as on glibc, sleepers only ever depend on a thread that was woken for the lock.

use super::Waiter;
use crate::raw::mutex::queue::{Next, Queue};
use crate::raw::mutex::{OVERDUE, PATIENCE};
use crate::raw::spin::{self, GRACE};
use crate::sys::clock::{self, Nanos};
use crate::sys::futex::{self, Wake};

/// How long a waiter gives another to show life. It outlasts one span of a nap.
const PROBATION: Nanos = GRACE + GRACE / 4;

impl<Fields> Waiter<'_, Fields> {
    /// One step of a passive waiter. False if it should try for the lock instead.
    pub(super) fn keep_away(&mut self) -> bool {
        let (mutex, has_slept) = (self.mutex, self.wake.is_some_and(|wake| wake != Wake::Changed));
        if !self.may_rest() {
            self.spins |= self.wake == Some(Wake::Elapsed);
            return false;
        }
        let watched = self.watched.take();
        let queue = mutex.queue();
        if queue.is(Next::Napping) && watched.is_some_and(|beat| beat != queue.heartbeat()) {
            self.sleep(queue);
            return true;
        }
        if has_slept && !self.is_lock_in_use() {
            self.set_passive(false);
            return false;
        }
        let queue = mutex.queue();
        if queue.is(Next::Parked) {
            return self.park();
        }
        if self.wake != Some(Wake::Woken) || queue.is(Next::Napping) {
            self.watch(
                queue,
                watched == Some(queue.heartbeat()) && self.wake == Some(Wake::Elapsed),
            );
        } else if !self.nap(Self::is_lock_in_use) {
            self.set_passive(false);
        }
        true
    }

    /// Waits a moment for a sign of life. If the last such wait saw none, it wakes a sleeper to nap.
    fn watch(&mut self, queue: Queue, is_silent: bool) {
        let next =
            if queue.is(Next::Napping) && !is_silent { queue } else { queue.with(Next::Woken) };
        if self.mutex.change(queue, next) {
            if is_silent && queue.waiters() > 1 {
                self.mutex.futex().wake(1);
            }
            self.watched = Some(queue.heartbeat());
            self.doze(next, PROBATION);
        }
    }

    /// For a waiter that was woken in vain. While the lock is retaken at once, more wake-ups would
    /// only slow its holder, so this naps instead if that has been paying. True if it has napped.
    pub(super) fn sit_out(&mut self) -> bool {
        let mut has_napped = false;
        if self.is_regular && self.mutex.queue().is(Next::Woken) && self.may_rest() {
            spin::try_napping(|| {
                has_napped = true;
                self.nap(|waiter| waiter.mutex.is_locked())
            });
        }
        has_napped
    }

    /// Whether fairness and its deadline let it keep away.
    fn may_rest(&self) -> bool {
        !self.is_rare
            && self.mutex.queue().age() < PATIENCE
            && self.wait_per_waiter() < OVERDUE
            && self.deadline.is_none_or(|deadline| deadline.remaining() > OVERDUE)
    }

    fn is_lock_in_use(&self) -> bool {
        spin::is_saturated(|| self.mutex.progress(), || self.mutex.is_locked())
    }

    /// Decides for this waiter, and for those that are woken next.
    pub(super) fn set_passive(&mut self, is_passive: bool) {
        self.mutex.update(|queue| queue.with_crowd(is_passive));
        self.is_passive = is_passive;
    }

    /// Keeps away in short spans, while the lock keeps being released and `is_in_use`. True if that
    /// lasts until its patience is over, or until the queue has no more use for its nap.
    fn nap(&mut self, is_in_use: impl Fn(&Self) -> bool) -> bool {
        let mutex = self.mutex;
        let end = clock::now() + PATIENCE.saturating_sub(mutex.queue().age());
        let has_lasted = loop {
            mutex.update(Queue::napping);
            let progress = mutex.progress();
            futex::pause_for(GRACE);
            if clock::now() >= end || !mutex.queue().is(Next::Napping) {
                break true;
            }
            if mutex.progress() == progress || !is_in_use(self) {
                break false;
            }
        };
        // If this waiter stays passive, it must not rely on its own nap.
        mutex.update(|queue| queue.relabel(Next::Napping, Next::Woken));
        self.spins = true;
        has_lasted
    }
}
