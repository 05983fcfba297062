//! The kernel's futex queues: real-time sleepers by priority, and the rest in order of arrival.

use super::cache::AddressMap;
use super::{Machine, Nanos, ThreadId};

/// What it costs a wake-up to walk past a sleeper that it does not want.
const WALK: Nanos = 10;

/// A word's address, with bit 0 set if the futex is shared: that is another queue.
pub(super) type Key = usize;
pub(super) type Queues = AddressMap<Vec<Sleeper>>;

pub(super) struct Sleeper {
    id: ThreadId,
    bitset: u32,
}

impl Machine {
    pub(super) fn join_queue(&mut self, key: Key, id: ThreadId, bitset: u32) {
        let (queue, threads) = (self.futexes.entry(key).or_default(), &mut self.threads);
        let priority = threads[id].task.priority;
        let place = queue.partition_point(|other| threads[other.id].task.priority >= priority);
        queue.insert(place, Sleeper { id, bitset });
        threads[id].futex = Some(key);
    }

    pub(super) fn sleepers(&self, key: Key) -> impl Iterator<Item = ThreadId> {
        self.futexes.get(&key).into_iter().flatten().map(|sleeper| sleeper.id)
    }

    /// Ends a sleep with `error`, and does not make the thread runnable.
    pub(super) fn leave_queue(&mut self, id: ThreadId, error: i32) {
        self.threads[id].outcome = error;
        if let Some(key) = self.threads[id].futex.take() {
            self.futexes.entry(key).or_default().retain(|sleeper| sleeper.id != id);
        }
    }

    /// Wakes up to `count` sleepers at the current thread's expense, and says how many.
    pub(super) fn wake(&mut self, key: Key, count: usize, bitset: u32) -> usize {
        let (core, mut place, mut woken) = (self.me().task.core, 0, 0);
        while woken < count
            && let Some(queue) = self.futexes.get_mut(&key).filter(|queue| place < queue.len())
        {
            if queue[place].bitset & bitset == 0 {
                place += 1;
                self.me().owed += WALK;
                continue;
            }
            let id = queue.remove(place).id;
            let thread = &mut self.threads[id];
            (thread.futex, thread.outcome) = (None, 0);
            thread.status.woken_at = Some(thread.status.steps);
            let spent = self.me().owed;
            self.me().owed += self.make_runnable(id, Some(core), spent);
            woken += 1;
        }
        woken
    }

    pub(super) fn requeue(&mut self, from: Key, to: Key, count: usize) -> usize {
        let queue = self.futexes.entry(from).or_default();
        let count = count.min(queue.len());
        if from != to {
            for sleeper in queue.drain(..count).collect::<Vec<_>>() {
                self.join_queue(to, sleeper.id, sleeper.bitset);
            }
        }
        self.me().owed += WALK * count as Nanos;
        count
    }
}
