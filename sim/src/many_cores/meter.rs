//! Runs threads for as long as a budget allows, and reads their rate, their cost and their spinning.

use core::cell::Cell;

use crate::machine::{Halt, MS, Nanos, Sim, Status, ThreadId, US, cpu};

/// No run lasts longer, however few steps it takes.
const LONGEST: Nanos = 100 * MS;
/// Threads that pause or yield within this time count as spinning at once.
const INSTANT: Nanos = US;

#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// Operations a second.
    pub rate: f64,
    /// Nanoseconds of processor time for each.
    pub cpu: f64,
    /// The most threads that were seen spinning at once.
    pub spinners: usize,
    /// How long the run lasted.
    pub span: Nanos,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    time: Nanos,
    operations: u64,
    cpu: Nanos,
    steps: u64,
}

/// Runs until the threads have taken `steps` steps. They all start at once, so the rate and the cost
/// leave out the first quarter of the run. The spinners are sampled throughout, at growing gaps.
pub fn read(sim: &mut Sim, threads: &[ThreadId], operations: &Cell<u64>, steps: u64) -> Reading {
    let start = cpu::now();
    let mut run = |span| -> Vec<Status> {
        assert_eq!(sim.run_for(span), Halt::TimeUp);
        threads.iter().map(|&id| cpu::status(id)).collect()
    };
    let (mut history, mut last, mut spinners) = (Vec::new(), Totals::default(), 0);
    while last.time < LONGEST && last.steps < steps {
        let (before, after) = (run(INSTANT + last.time / 16), run(INSTANT));
        let spins = |status: &Status| status.pauses + status.yields;
        let spinning = before.iter().zip(&after).filter(|(old, new)| spins(old) != spins(new));
        spinners = spinners.max(spinning.count());
        history.push(last);
        last = Totals {
            time: cpu::now() - start,
            operations: operations.get(),
            cpu: after.iter().map(|status| status.cpu).sum(),
            steps: after.iter().map(|status| status.steps).sum(),
        };
    }
    let first = history.into_iter().rfind(|it| it.time <= last.time / 4).unwrap_or_default();
    let done = (last.operations - first.operations) as f64;
    Reading {
        rate: done * 1e9 / (last.time - first.time) as f64,
        cpu: (last.cpu - first.cpu) as f64 / done,
        spinners,
        span: last.time,
    }
}
