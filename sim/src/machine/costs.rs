//! What each thing costs on the simulated machine.

/// Nanoseconds, unless a field says otherwise.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// A call into a shared library.
    pub call: u64,
    /// A thousand plain loads or stores, on lines that the core has.
    pub hits: u64,
    /// A locked instruction on a line that the core owns.
    pub atomic: u64,
    /// Moving a cache line within a cluster of cores.
    pub near: u64,
    /// Moving it between clusters.
    pub far: u64,
    /// How many cores a cluster has.
    pub cluster: u64,
    pub pause: u64,
    pub clock: u64,
    /// A thousand steps of the yardstick's `work`.
    pub work: u64,
    /// A futex call that neither sleeps nor wakes.
    pub syscall: u64,
    /// `sched_yield` with nobody to yield to.
    pub yielding: u64,
    /// A context switch.
    pub switch: u64,
    /// Putting a thread on a run queue, or taking it off.
    pub enqueue: u64,
    /// What a timeout adds to a sleep.
    pub timer: u64,
    /// What the waker pays to start a core that has just gone idle.
    pub wake_call: u64,
    /// How much later that core runs.
    pub wake_delay: u64,
    /// The same two for a core that has been idle for long.
    pub deep_wake_call: u64,
    pub deep_wake_delay: u64,
    /// The percentage of wake-ups that preempt a thread of the same weight in the middle of its slice.
    pub preemption: u64,
    /// How late the timers of ordinary threads fire.
    pub timer_slack: u64,
    /// The scheduler's tick.
    pub tick: u64,
}

impl Costs {
    /// Round figures for a server, which the rule checks use.
    pub const TYPICAL: Self = Self {
        call: 2,
        hits: 1000,
        atomic: 6,
        near: 50,
        far: 130,
        cluster: 8,
        pause: 30,
        clock: 25,
        work: 1000,
        syscall: 200,
        yielding: 300,
        switch: 800,
        enqueue: 400,
        timer: 300,
        wake_call: 1500,
        wake_delay: 4000,
        deep_wake_call: 2500,
        deep_wake_delay: 12_000,
        preemption: 0,
        timer_slack: 50_000,
        tick: 4_000_000,
    };

    /// Measured on a virtual machine with two AMD EPYC (Zen 5) cores. It has one cluster, so clusters are
    /// assumed to have eight cores, and a far miss to cost 2.5 times a near one.
    pub const MEASURED: Self = Self {
        hits: 169,
        near: 36,
        far: 90,
        pause: 31,
        clock: 30,
        work: 911,
        syscall: 232,
        yielding: 552,
        switch: 833,
        enqueue: 840,
        timer: 5222,
        wake_call: 8059,
        wake_delay: 29_488,
        deep_wake_call: 11_342,
        deep_wake_delay: 51_426,
        preemption: 67,
        ..Self::TYPICAL
    };
}
