//! How soon the last sleeper runs after a broadcast.

use core::cell::Cell;

use crate::locks::Library;
use crate::machine::{Costs, Halt, MS, Nanos, Sim, Spec, US, cpu, share};

const SLEEPERS: usize = 63;
const ROUNDS: u64 = 25;
/// What each sleeper then does outside the lock.
const WORK: Nanos = 200 * US;
/// Long enough for all to finish that and fall asleep, even on one core.
const PERIOD: Nanos = 20 * MS;

/// The mean time from a broadcast until the last of 63 sleepers has left the lock.
pub fn last_wake(library: Library, cores: usize, costs: Costs, seed: u64) -> Nanos {
    let mut sim = Sim::new(cores, costs, seed);
    let monitor = (library.monitor)();
    let (mutex, condition) = (monitor.mutex, monitor.conditions[0]);
    let [round, left, last_left, total] = [0; 4].map(|zero: u64| share(Cell::new(zero)));
    for _ in 0..SLEEPERS {
        sim.spawn(Spec::ANY, move || {
            for seen in 0..ROUNDS {
                mutex.lock();
                while round.get() == seen {
                    condition.wait(None);
                }
                mutex.unlock();
                left.update(|count| count + 1);
                last_left.set(cpu::now());
                cpu::work(WORK);
            }
        });
    }
    sim.spawn(Spec::ANY, move || {
        cpu::sleep(PERIOD);
        for number in 1..=ROUNDS {
            mutex.lock();
            round.set(number);
            let began = cpu::now();
            condition.broadcast();
            mutex.unlock();
            cpu::sleep(PERIOD);
            assert_eq!(left.take(), SLEEPERS as u64, "a sleeper missed the broadcast");
            total.update(|sum| sum + last_left.get() - began);
        }
    });
    assert_eq!(sim.run_for(2 * ROUNDS * PERIOD), Halt::AllFinished);
    total.get() / ROUNDS
}
