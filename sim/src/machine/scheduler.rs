//! The scheduler, after Linux's: a run queue for each core, real-time threads first, and the rest by
//! earliest eligible virtual deadline (EEVDF). A slice ends only at a tick or a wake-up.

use super::{Event, Machine, Nanos, State, ThreadId, US};

/// The slice on one core. It grows with the logarithm of the cores, up to eight.
const BASE_SLICE: Nanos = 700 * US;
/// A core that has been idle for this long is slow to wake.
const DEEP_IDLE: Nanos = 200 * US;
const NICE_0_WEIGHT: i64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// `SCHED_OTHER`, from -20 to 19.
    Nice(i32),
    /// `SCHED_FIFO`, from 1 to 99.
    RealTime(i32),
}

impl Default for Class {
    fn default() -> Self {
        Self::Nice(0)
    }
}

/// The scheduler's part of a thread.
#[derive(Default)]
pub(super) struct Task {
    /// 0 unless it is a real-time thread.
    pub priority: i32,
    weight: i64,
    pinned: bool,
    pub core: usize,
    /// Its processor time, over its weight.
    virtual_time: i64,
    deadline: i64,
    /// How far it was behind its queue's average when it left.
    lag: i64,
}

impl Task {
    pub fn new(class: Class, core: usize, pinned: bool) -> Self {
        let (nice, priority) = match class {
            Class::Nice(nice) => (nice, 0),
            Class::RealTime(priority) => (0, priority),
        };
        let weight = (NICE_0_WEIGHT as f64 / 1.25f64.powi(nice)).round() as i64;
        Self { priority, weight, pinned, core, ..Self::default() }
    }

    fn scaled(&self, span: Nanos) -> i64 {
        span as i64 * NICE_0_WEIGHT / self.weight
    }
}

#[derive(Default)]
pub(super) struct Core {
    pub running: Option<ThreadId>,
    queue: Vec<ThreadId>,
    /// The running thread has been charged up to here. Without one, the core went idle then.
    since: Nanos,
    /// When the running thread takes its next step.
    pub until: Nanos,
    pub token: u32,
    must_switch: bool,
    /// It goes before the other ordinary threads at the next switch.
    favourite: Option<ThreadId>,
    /// The last average of its ordinary threads' virtual times, and the sum of their weights.
    average: i64,
    weight: i64,
}

impl Core {
    fn load(&self) -> usize {
        self.queue.len() + usize::from(self.running.is_some())
    }
}

impl Machine {
    fn slice(&self) -> Nanos {
        BASE_SLICE * Nanos::from(1 + self.cores.len().min(8).ilog2())
    }

    /// Charges the running thread for its time.
    pub(super) fn account(&mut self, core: usize) {
        let core = &mut self.cores[core];
        if let Some(id) = core.running.filter(|_| self.now > core.since) {
            let (thread, span) = (&mut self.threads[id], self.now - core.since);
            thread.status.cpu += span;
            if thread.task.priority == 0 {
                thread.task.virtual_time += thread.task.scaled(span);
            }
            core.since = self.now;
        }
    }

    /// A thread is eligible unless its virtual time is past this.
    fn average(&mut self, core: usize) -> i64 {
        self.account(core);
        let core = &mut self.cores[core];
        let tasks = core.queue.iter().chain(&core.running).map(|&id| &self.threads[id].task);
        let (mut sum, mut weight) = (0, 0);
        for task in tasks.filter(|task| task.priority == 0) {
            sum += (task.virtual_time - core.average) * task.weight;
            weight += task.weight;
        }
        core.weight = weight;
        core.average += sum.div_euclid(weight.max(1));
        core.average
    }

    /// The place in the queue of the thread that should run next.
    fn best(&mut self, core: usize) -> Option<usize> {
        let average = self.average(core);
        let Core { queue, favourite, .. } = &self.cores[core];
        let rank = |&place: &usize| match &self.threads[queue[place]].task {
            task if task.priority > 0 => (-task.priority, false, 0),
            _ if *favourite == Some(queue[place]) => (0, false, i64::MIN),
            task => (0, task.virtual_time > average, task.deadline),
        };
        (0..queue.len()).min_by_key(rank)
    }

    fn top_priority(&self, core: usize) -> i32 {
        let core = &self.cores[core];
        let priorities =
            core.queue.iter().chain(&core.running).map(|&id| self.threads[id].task.priority);
        priorities.max().unwrap_or(-1)
    }

    /// Its last core if that is idle, or else the nearest idle one, or else the less busy of its last
    /// and the waker's.
    fn choose_core(&self, id: ThreadId, waker: Option<usize>) -> usize {
        let task = &self.threads[id].task;
        if task.pinned || self.cores[task.core].load() == 0 {
            return task.core;
        }
        let first = task.core - task.core % self.costs.cluster as usize;
        let mut cores = (first..self.cores.len()).chain(0..first);
        if task.priority > 0 {
            return cores.min_by_key(|&core| self.top_priority(core)).unwrap_or(task.core);
        }
        let less_busy =
            waker.filter(|&core| self.cores[core].load() < self.cores[task.core].load());
        cores.find(|&core| self.cores[core].load() == 0).or(less_busy).unwrap_or(task.core)
    }

    fn enqueue(&mut self, id: ThreadId, core: usize) {
        let (average, slice) = (self.average(core), self.slice());
        let others = self.cores[core].weight;
        let task = &mut self.threads[id].task;
        if task.lag < 0 && task.core == core {
            // A debt is worked off as the others run on.
            task.lag = (average - task.virtual_time).clamp(task.lag, 0);
        }
        task.core = core;
        // Joining moves the average, so it takes a greater distance to keep the lag.
        task.virtual_time =
            average - task.lag * (others + task.weight) / others.max(1) * others.signum();
        task.deadline = task.virtual_time + task.scaled(slice);
        self.cores[core].queue.push(id);
    }

    /// Takes a runnable thread off its core or queue. The caller fills the core.
    pub(super) fn dequeue(&mut self, id: ThreadId) {
        let core = self.threads[id].task.core;
        let (average, most) = (self.average(core), self.costs.tick.max(2 * self.slice()));
        let task = &mut self.threads[id].task;
        task.lag = (average - task.virtual_time).clamp(-task.scaled(most), task.scaled(most));
        if self.cores[core].running == Some(id) {
            self.take_off(core);
        } else {
            self.cores[core].queue.retain(|&other| other != id);
        }
    }

    fn take_off(&mut self, core: usize) -> Option<ThreadId> {
        self.account(core);
        let core = &mut self.cores[core];
        let id = core.running.take()?;
        self.threads[id].owed += core.until.saturating_sub(core.since);
        core.token = core.token.wrapping_add(1);
        Some(id)
    }

    /// Whether the running thread must give way to the queue. `woken` has just joined it.
    fn is_outranked(&mut self, core: usize, woken: Option<ThreadId>) -> bool {
        let (Some(running), Some(best)) = (self.cores[core].running, self.best(core)) else {
            return false;
        };
        let (best, average) = (self.cores[core].queue[best], self.cores[core].average);
        let (ours, theirs) = (&self.threads[running].task, &self.threads[best].task);
        if ours.priority > 0 || theirs.priority > 0 {
            return theirs.priority > ours.priority;
        }
        ours.virtual_time >= ours.deadline || woken == Some(best) && ours.virtual_time > average
    }

    /// Linux preempts on a wake-up more often than its rules suggest, so that share is measured.
    fn preempts_anyway(&mut self, woken: ThreadId, core: usize) -> bool {
        let Some(running) = self.cores[core].running else { return false };
        let (ours, theirs) = (&self.threads[running].task, &self.threads[woken].task);
        let are_peers = (ours.priority, theirs.priority) == (0, 0) && ours.weight == theirs.weight;
        let is_eligible = theirs.virtual_time <= self.cores[core].average;
        let share = self.costs.preemption;
        let preempts = share > 0 && are_peers && is_eligible && self.random.below(100) < share;
        self.cores[core].favourite = preempts.then_some(woken).or(self.cores[core].favourite);
        preempts
    }

    /// Makes a thread runnable. `waker` is the core that does it, `after` from now. Returns its cost.
    pub(super) fn make_runnable(
        &mut self,
        id: ThreadId,
        waker: Option<usize>,
        after: Nanos,
    ) -> Nanos {
        self.set_timer(id, None);
        self.threads[id].status.state = State::Runnable;
        let (core, costs) = (self.choose_core(id, waker), self.costs);
        let was_idle = self.cores[core].load() == 0;
        self.enqueue(id, core);
        if !was_idle && !self.is_outranked(core, Some(id)) && !self.preempts_anyway(id, core) {
            return costs.enqueue;
        }
        let (cost, delay) = if was_idle && self.now > self.cores[core].since + DEEP_IDLE {
            (costs.deep_wake_call, costs.deep_wake_delay)
        } else if was_idle || waker.is_some_and(|waker| waker != core) {
            (costs.wake_call, costs.wake_delay)
        } else {
            (costs.enqueue, costs.enqueue)
        };
        let delay = if waker == Some(core) { delay } else { self.random.around(delay) };
        self.cores[core].must_switch = true;
        self.post(self.now + after + delay, Event::Reschedule, core, 0);
        cost
    }

    pub(super) fn reschedule(&mut self, core: usize) {
        if self.cores[core].running.is_none() || self.cores[core].must_switch {
            self.switch(core);
        }
    }

    /// Gives the core to the best thread, which may be the one that has it.
    pub(super) fn switch(&mut self, core: usize) {
        let (last, slice) = (self.take_off(core), self.slice());
        if let Some(id) = last {
            let task = &mut self.threads[id].task;
            if task.virtual_time >= task.deadline {
                task.deadline = task.virtual_time + task.scaled(slice);
            }
            self.cores[core].queue.insert(0, id);
        }
        self.run_best(core, last);
    }

    fn run_best(&mut self, index: usize, last: Option<ThreadId>) {
        if self.cores[index].queue.is_empty() {
            self.pull(index);
        }
        self.cores[index].must_switch = false;
        let Some(place) = self.best(index) else { return };
        let core = &mut self.cores[index];
        let id = core.queue.remove(place);
        let cost = if last == Some(id) { 0 } else { self.random.around(self.costs.switch) };
        (core.running, core.favourite) = (Some(id), None);
        core.since = core.since.max(self.now);
        core.until = core.since + cost + core::mem::take(&mut self.threads[id].owed);
        let (until, token) = (core.until, core.token);
        self.post(until, Event::Resume, index, token);
    }

    /// Takes a waiting thread from the busiest core, if that evens the load.
    fn pull(&mut self, to: usize) {
        let least = self.cores[to].load() + 2;
        let movable = |core: &Core| {
            let ids = core.queue.iter().copied().filter(|&id| !self.threads[id].task.pinned);
            Some((core.load(), ids.max_by_key(|&id| self.threads[id].task.priority)?))
        };
        let busy = self.cores.iter().filter(|core| core.load() >= least);
        if let Some((_, id)) = busy.filter_map(movable).max() {
            self.dequeue(id);
            self.enqueue(id, to);
        }
    }

    pub(super) fn tick(&mut self) {
        for core in 0..self.cores.len() {
            let was_idle = self.cores[core].load() == 0;
            self.pull(core);
            // With an empty queue, this only renews the running thread's slice.
            if was_idle || self.cores[core].queue.is_empty() || self.is_outranked(core, None) {
                self.switch(core);
            }
        }
        self.post(self.now + self.costs.tick, Event::Tick, 0, 0);
    }

    /// Puts the current thread to sleep. It then suspends.
    pub(super) fn block(&mut self, deadline: Option<Nanos>) {
        let (id, core) = (self.current, self.me().task.core);
        let slack = if self.me().task.priority > 0 { 0 } else { self.costs.timer_slack };
        let cost = self.costs.enqueue + deadline.map_or(0, |_| self.costs.timer);
        self.dequeue(id);
        let status = &mut self.me().status;
        status.state = State::Asleep;
        status.sleeps += 1;
        status.cpu += cost;
        self.cores[core].since = self.now + cost;
        self.set_timer(id, deadline.map(|at| at.saturating_add(slack)));
        self.switch(core);
    }

    /// Sends the current thread to the back, and forfeits the rest of its slice. It then suspends.
    pub(super) fn yield_core(&mut self) {
        let (id, core, slice) = (self.current, self.me().task.core, self.slice());
        let (average, is_alone) = (self.average(core), self.cores[core].queue.is_empty());
        let task = &mut self.me().task;
        if !is_alone && task.priority == 0 && task.virtual_time <= average {
            task.virtual_time = task.virtual_time.max(task.deadline);
            task.deadline = task.virtual_time + task.scaled(slice);
        }
        self.me().status.yields += 1;
        self.take_off(core);
        self.cores[core].queue.push(id);
        self.run_best(core, Some(id));
    }

    /// Changes the current thread's real-time priority, where 0 is none.
    pub(super) fn set_priority(&mut self, priority: i32) {
        let core = self.me().task.core;
        let average = self.average(core);
        let task = &mut self.me().task;
        if task.priority > 0 {
            task.deadline += average - task.virtual_time;
            task.virtual_time = average;
        }
        task.priority = priority;
        if self.is_outranked(core, None) {
            self.cores[core].must_switch = true;
            self.post(self.now, Event::Reschedule, core, 0);
        }
    }
}
