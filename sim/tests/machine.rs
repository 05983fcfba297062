//! The machine behaves as Linux and a cache do, and shows the shapes that locks are known to have.

use std::cell::{Cell, RefCell};

use parkline_sim::arch::{AtomicU32, Ordering::Relaxed};
use parkline_sim::baseline::GLIBC;
use parkline_sim::faults::FAULTS;
use parkline_sim::machine::cpu::{self, now, work};
use parkline_sim::machine::{Class, Costs, Halt, MS, Sim, Spec, US, share};
use parkline_sim::shapes::SHAPES;
use parkline_sim::shipping::PARKLINE;
use parkline_sim::sys::clock::Deadline;
use parkline_sim::sys::futex::{Futex, Scope, Wake};
use parkline_sim::sys::thread::yield_now;

const COSTS: Costs = Costs::TYPICAL;

/// The milliseconds, of a thousand, that each of some computing threads gets.
fn shares<const N: usize>(cores: usize, classes: [Class; N]) -> [u64; N] {
    let mut sim = Sim::new(cores, COSTS, 1);
    let threads = classes.map(|class| sim.spawn(Spec::ANY.class(class), || work(2000 * MS)));
    assert_eq!(sim.run_for(1000 * MS), Halt::TimeUp);
    threads.map(|id| cpu::status(id).cpu / MS)
}

#[test]
fn processor_time_follows_nice_and_priority() {
    assert!(shares(2, [Class::Nice(0); 4]).iter().all(|share| (490..=510).contains(share)));
    assert!((10..=20).contains(&shares(1, [Class::Nice(0), Class::Nice(19)])[1]));
    assert_eq!(shares(1, [Class::Nice(0), Class::RealTime(1), Class::RealTime(2)]), [0, 0, 999]);
}

#[test]
fn a_yield_beside_a_computing_thread_costs_a_time_slice() {
    let mut sim = Sim::new(1, COSTS, 1);
    sim.spawn(Spec::ANY, || work(1000 * MS));
    let yielder = sim.spawn(Spec::ANY, || (0..1_000_000).for_each(|_| yield_now()));
    sim.run_for(100 * MS);
    assert!((10..200).contains(&cpu::status(yielder).yields));
}

#[test]
fn a_futex_wakes_by_priority_then_by_age_and_honours_bitsets() {
    let mut sim = Sim::new(8, COSTS, 1);
    let futex = Futex::new(share(AtomicU32::new(0)), Scope::Private);
    let order = share(RefCell::new(Vec::new()));
    for (priority, bitset) in [(0, 2), (0, 1), (0, 1), (5, 1), (9, 1)] {
        let class = if priority == 0 { Class::Nice(0) } else { Class::RealTime(priority) };
        sim.spawn(Spec::ANY.class(class), move || {
            assert_eq!(futex.wait(1, None), Wake::Changed);
            assert_eq!(futex.bitset(bitset).wait(0, None), Wake::Woken);
            order.borrow_mut().push(cpu::id());
        });
        sim.run_for(MS);
    }
    sim.spawn(Spec::ANY, move || {
        while futex.bitset(1).wake(1) == 1 {
            work(MS);
        }
    });
    assert_eq!((sim.run_for(10 * MS), order.take()), (Halt::TimeUp, vec![5, 4, 2, 3]));
}

#[test]
fn a_sleep_ends_by_its_timeout_or_a_handler() {
    let mut sim = Sim::new(1, COSTS, 1);
    let futex = Futex::new(share(AtomicU32::new(0)), Scope::Private);
    let sleeper = sim.spawn(Spec::ANY, move || {
        let start = now();
        assert_eq!(futex.wait(0, Some(Deadline::in_nanos(MS))), Wake::TimedOut);
        assert!((MS + COSTS.timer_slack..MS + 100 * US).contains(&(now() - start)));
        assert_eq!(futex.wait(0, None), Wake::Interrupted);
    });
    sim.run_for(5 * MS);
    sim.stop(sleeper, None);
    sim.spawn(Spec::ANY, move || assert_eq!(futex.wake(1), 0));
    assert_eq!(sim.run_for(5 * MS), Halt::TimeUp);
    sim.resume(sleeper);
    assert_eq!(sim.run_for(MS), Halt::AllFinished);
}

#[test]
fn a_trap_catches_a_thread_between_two_steps() {
    let mut sim = Sim::new(1, COSTS, 1);
    let word = share(AtomicU32::new(0));
    let thread = sim.spawn(Spec::ANY, move || {
        cpu::trap(2, 2);
        (1..=9).for_each(|value| word.store(value, Relaxed));
    });
    assert_eq!((sim.run_for(MS), word.load(Relaxed)), (Halt::Trapped(thread), 3));
    sim.stop(thread, Some(2 * MS));
    assert_eq!((sim.run_for(MS), word.load(Relaxed)), (Halt::TimeUp, 3));
    assert_eq!((sim.run_for(2 * MS), word.load(Relaxed)), (Halt::AllFinished, 9));
}

#[test]
fn a_line_costs_more_the_further_it_comes() {
    let cost_on = |core| {
        let mut sim = Sim::new(16, COSTS, 1);
        let (word, cost) = (share(AtomicU32::new(0)), share(Cell::new(0)));
        for core in [0, core] {
            sim.spawn(Spec::on(core), move || {
                let start = now();
                word.swap(1, Relaxed);
                cost.set(now() - start);
            });
            sim.run_for(MS);
        }
        cost.get()
    };
    let [own, near, far] = [0, 1, 15].map(cost_on);
    assert!(own == COSTS.atomic && near > 5 * own && far > near * 3 / 2, "{own} {near} {far}");
}

#[test]
fn a_seed_gives_the_same_run_whatever_ran_before() {
    static COUNT: AtomicU32 = AtomicU32::new(7);
    for _ in 0..2 {
        let _sim = Sim::new(1, COSTS, 1);
        assert_eq!(COUNT.fetch_add(1, Relaxed), 7);
    }
    let run = |seed| SHAPES.map(|shape| shape.run(PARKLINE, 2, 4, seed, 20_000).rate);
    let (first, other, again) = (run(1), run(2), run(1));
    assert!(first == again && first != other);
}

#[test]
fn test_and_set_collapses_as_cores_are_added() {
    let holds_on = |cores| {
        let mut sim = Sim::new(cores, COSTS, 1);
        let (word, holds) = (share(AtomicU32::new(0)), share(Cell::new(0)));
        for _ in 0..cores {
            sim.spawn(Spec::ANY, move || {
                loop {
                    while word.swap(1, Relaxed) == 1 {}
                    work(100);
                    holds.update(|count| count + 1);
                    word.store(0, Relaxed);
                    work(100);
                }
            });
        }
        sim.run_for(MS);
        holds.get()
    };
    assert!(holds_on(64) < holds_on(2) / 5);
}

#[test]
fn glibc_shows_none_of_the_faults() {
    for fault in FAULTS {
        assert!(fault.measure(GLIBC, COSTS, 1) <= fault.limit, "{}", fault.name);
    }
}
