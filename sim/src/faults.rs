//! Six small programs on two cores, in each of which a lock can do far worse than glibc's does.

use core::cell::Cell;

use crate::helpers::Helpers;
use crate::locks::{Library, Lock};
use crate::machine::cpu::{now, sleep, work};
use crate::machine::{Class, Costs, MS, Nanos, Sim, Spec, US, share};
use crate::sys::futex::Scope;

pub struct Fault {
    pub name: &'static str,
    pub unit: &'static str,
    /// A figure above this shows the fault.
    pub limit: f64,
    scenario: fn(&mut Sim, Library) -> f64,
}

pub const FAULTS: [Fault; 6] = [
    Fault { name: "background-helpers", unit: "% lost", limit: 2.0, scenario: background_helpers },
    Fault { name: "parked-waiter", unit: "ms a lock", limit: 0.2, scenario: parked_waiter },
    Fault { name: "stopped-waiters", unit: "ms to relock", limit: 0.2, scenario: stopped_waiters },
    Fault { name: "broadcast-stall", unit: "ms to wake", limit: 0.2, scenario: broadcast_stall },
    Fault { name: "priority-order", unit: "ms to lock", limit: 0.2, scenario: priority_order },
    Fault { name: "missed-signal", unit: "% missed", limit: 0.0, scenario: missed_signal },
];

impl Fault {
    /// The mean over some seeds. It is infinite if a thread never got through.
    pub fn measure(&self, library: Library, costs: Costs, seed: u64) -> f64 {
        const RUNS: u64 = 5;
        let run = |run| {
            (self.scenario)(
                &mut Sim::new(2, costs, seed.wrapping_mul(RUNS).wrapping_add(run)),
                library,
            )
        };
        (0..RUNS).map(run).sum::<f64>() / RUNS as f64
    }
}

/// Longer than any stall that ends.
const PATIENCE: Nanos = 3000 * MS;

/// A figure that a thread fills in.
fn pending() -> &'static Cell<f64> {
    share(Cell::new(f64::INFINITY))
}

fn ms_since(start: Nanos) -> f64 {
    (now() - start) as f64 / MS as f64
}

fn compute() {
    loop {
        work(1000 * MS);
    }
}

fn pass_through(mutex: &dyn Lock) {
    mutex.lock();
    mutex.unlock();
}

fn background_helpers(sim: &mut Sim, library: Library) -> f64 {
    let helpers = Helpers { count: 4, are_readers: false, hold: 500 * US };
    helpers.cost(sim, (library.monitor)().mutex, PATIENCE)
}

/// Stops `count` threads while they wait for the mutex. Its holder then unlocks it and runs `then`.
fn after_stopping(
    sim: &mut Sim,
    mutex: &'static dyn Lock,
    count: usize,
    then: impl FnOnce() + 'static,
) {
    sim.spawn(Spec::ANY, move || {
        mutex.lock();
        sleep(120 * MS);
        mutex.unlock();
        then();
    });
    sim.run_for(MS);
    let waiters: Vec<_> =
        (0..count).map(|_| sim.spawn(Spec::ANY, move || pass_through(mutex))).collect();
    sim.run_for(100 * MS);
    waiters.into_iter().for_each(|waiter| sim.stop(waiter, None));
    sim.run_for(PATIENCE);
}

/// One waiter is parked in a handler. How long does each later waiter take to get the unlocked mutex?
fn parked_waiter(sim: &mut Sim, library: Library) -> f64 {
    const ROUNDS: u32 = 50;
    let (mutex, mean) = ((library.monitor)().mutex, pending());
    let [go, done] = [(); 2].map(|()| (library.semaphore)(0, Scope::Private));
    let (unlocked_at, total) = (share(Cell::new(0)), share(Cell::new(0.0)));
    sim.spawn(Spec::ANY, move || {
        while go.wait(None) {
            mutex.lock();
            total.update(|total| total + ms_since(unlocked_at.get()));
            mutex.unlock();
            done.post();
        }
    });
    after_stopping(sim, mutex, 1, move || {
        for _ in 0..ROUNDS {
            mutex.lock();
            go.post();
            sleep(300 * US);
            unlocked_at.set(now());
            mutex.unlock();
            done.wait(None);
        }
        mean.set(total.get() / f64::from(ROUNDS));
    });
    mean.get()
}

/// 200 waiters are stopped in handlers, and the holder unlocks and locks again.
fn stopped_waiters(sim: &mut Sim, library: Library) -> f64 {
    let (mutex, took) = ((library.monitor)().mutex, pending());
    after_stopping(sim, mutex, 200, move || {
        let start = now();
        mutex.lock();
        took.set(ms_since(start));
    });
    took.get()
}

/// A broadcast finds two waiters, and the first is stopped before it runs. When does the second?
fn broadcast_stall(sim: &mut Sim, library: Library) -> f64 {
    let (monitor, took) = ((library.monitor)(), pending());
    let (mutex, condition, sent_at) =
        (monitor.mutex, monitor.conditions[0], share(Cell::new(None)));
    let [first, _] = [0, 1].map(|core| {
        let waiter = sim.spawn(Spec::on(core), move || {
            mutex.lock();
            while sent_at.get().is_none() {
                condition.wait(None);
            }
            mutex.unlock();
            took.set(sent_at.get().map_or(0.0, ms_since));
        });
        sim.run_for(10 * MS);
        waiter
    });
    sim.spawn(Spec::on(0).class(Class::RealTime(1)), move || {
        mutex.lock();
        sent_at.set(Some(now()));
        mutex.unlock();
        condition.broadcast();
        work(MS);
    });
    sim.run_for(MS / 2);
    sim.stop(first, None);
    sim.run_for(PATIENCE);
    took.get()
}

/// A priority-1 waiter is woken and overtaken, a priority-50 one joins it, and the holder, of priority
/// 10, unlocks and keeps the first one's core.
fn priority_order(sim: &mut Sim, library: Library) -> f64 {
    let (mutex, took, unlocked_at) = ((library.monitor)().mutex, pending(), share(Cell::new(0)));
    sim.spawn(Spec::on(0).class(Class::RealTime(10)), move || {
        mutex.lock();
        sleep(250 * US);
        mutex.unlock();
        mutex.lock();
        sleep(6 * MS);
        unlocked_at.set(now());
        mutex.unlock();
        work(100 * MS);
    });
    sim.spawn(Spec::on(0).class(Class::RealTime(1)), move || pass_through(mutex));
    sim.run_for(5 * MS);
    sim.spawn(Spec::on(1).class(Class::RealTime(50)), move || {
        mutex.lock();
        took.set(ms_since(unlocked_at.get()));
    });
    sim.run_for(PATIENCE);
    took.get()
}

/// A signal comes 1 ms into a semaphore wait, on a core that a computing thread shares.
fn missed_signal(sim: &mut Sim, library: Library) -> f64 {
    let (semaphore, began_at, missed) =
        ((library.semaphore)(0, Scope::Private), share(Cell::new(None)), share(Cell::new(100.0)));
    sim.spawn(Spec::on(0), compute);
    let waiter = sim.spawn(Spec::on(0), move || {
        sleep(20 * MS);
        began_at.set(Some(now()));
        semaphore.wait(None);
        missed.set(0.0);
    });
    while began_at.get().is_none() {
        sim.run_for(100 * US);
    }
    sim.run_for(MS);
    sim.interrupt(waiter);
    sim.run_for(PATIENCE);
    missed.get()
}
