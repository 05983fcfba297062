//! What each thing costs on the simulated machine, and the text form of that.

use core::fmt;
use core::str::FromStr;

macro_rules! costs {
    ($($(#[$meaning:meta])* $name:ident = $typical:expr,)*) => {
        /// Nanoseconds, unless a field says otherwise.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Costs {
            $($(#[$meaning])* pub $name: u64,)*
        }

        impl Costs {
            /// Round figures for a server. The rule checks use these, so a seed means the same everywhere.
            pub const TYPICAL: Self = Self { $($name: $typical,)* };

            fn fields(&mut self) -> Vec<(&'static str, &mut u64)> {
                vec![$((stringify!($name), &mut self.$name),)*]
            }
        }
    };
}

costs! {
    /// A call into a shared library.
    call = 2,
    /// A thousand plain loads or stores, on lines that the core has.
    hits = 1000,
    /// A locked instruction on a line that the core owns.
    atomic = 6,
    /// Moving a cache line within a cluster of cores.
    near = 50,
    /// Moving it between clusters.
    far = 130,
    /// How many cores a cluster has.
    cluster = 8,
    pause = 30,
    clock = 25,
    /// A thousand steps of the yardstick's `work`.
    work = 1000,
    /// A futex call that neither sleeps nor wakes.
    syscall = 200,
    /// `sched_yield` with nobody to yield to.
    yielding = 300,
    /// A context switch.
    switch = 800,
    /// Putting a thread on a run queue, or taking it off.
    enqueue = 400,
    /// What a timeout adds to a sleep.
    timer = 300,
    /// What the waker pays to start a core that has just gone idle.
    wake_call = 1500,
    /// How much later that core runs.
    wake_delay = 4000,
    /// The same two for a core that has been idle for long.
    deep_wake_call = 2500,
    deep_wake_delay = 12_000,
    /// The percentage of wake-ups that preempt a thread of the same weight in the middle of its slice.
    preemption = 0,
    /// How late the timers of ordinary threads fire.
    timer_slack = 50_000,
    /// The scheduler's tick.
    tick = 4_000_000,
}

impl Costs {
    /// The last measurement that was committed.
    pub fn committed() -> Self {
        include_str!("../../costs.txt").parse().expect("sim/costs.txt is well formed")
    }

    /// Each cost's median over some measurements.
    pub fn median<const N: usize>(mut all: [Self; N]) -> Self {
        let mut medians = Self::TYPICAL;
        for (index, (_, median)) in medians.fields().into_iter().enumerate() {
            let mut values = all.each_mut().map(|costs| *costs.fields()[index].1);
            *median = *values.select_nth_unstable(N / 2).1;
        }
        medians
    }
}

impl fmt::Display for Costs {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        { *self }.fields().iter().try_for_each(|(name, value)| writeln!(out, "{name} {value}"))
    }
}

impl FromStr for Costs {
    type Err = String;

    /// One `name value` to a line, and every name once. `#` begins a comment line.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut costs = Self::TYPICAL;
        let mut missing = costs.fields();
        for line in text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#')) {
            let (name, value) = line.split_once(' ').unwrap_or((line, ""));
            let index = missing.iter().position(|field| field.0 == name);
            let index = index.ok_or(format!("the cost `{name}` is unknown or repeated"))?;
            let least = u64::from(name != "preemption");
            let value =
                value.trim().parse().ok().filter(|value| (least..=1_000_000_000).contains(value));
            *missing.remove(index).1 = value
                .ok_or(format!("the cost `{name}` must be a whole number from {least} to 10^9"))?;
        }
        match missing.first() {
            Some((name, _)) => Err(format!("the cost `{name}` is missing")),
            None => Ok(costs),
        }
    }
}
