//! Threads that hand over by yielding stop doing so beside a lasting load, but not after a passing one.

use parkline_sim::machine::{Costs, MS, Nanos, Sim, Spec, cpu};
use parkline_sim::shipping::PARKLINE;
use parkline_sim::sys::futex::Scope;

/// Two threads take turns on one core, where a third then computes for `load`. Counts their yields
/// in 20 ms, from 30 ms after it began.
fn yields_after(load: Nanos) -> u64 {
    let mut sim = Sim::new(1, Costs::TYPICAL, 1);
    let turns = [1, 0].map(|value| (PARKLINE.semaphore)(value, Scope::Private));
    let players = [0, 1].map(|me| {
        sim.spawn(Spec::ANY, move || {
            while turns[me].wait(None) {
                turns[1 - me].post();
            }
        })
    });
    let yields = || players.map(|id| cpu::status(id).yields).into_iter().sum::<u64>();
    sim.run_for(50 * MS);
    sim.spawn(Spec::ANY, move || cpu::work(load));
    sim.run_for(30 * MS);
    let before = yields();
    sim.run_for(20 * MS);
    yields() - before
}

#[test]
fn a_passing_load_does_not_end_yielding() {
    let (idle, disturbed) = (yields_after(0), yields_after(2 * MS));
    assert!(idle > 1000 && disturbed > idle / 2, "{disturbed} yields, against {idle}");
}

#[test]
fn a_lasting_load_ends_yielding() {
    assert_eq!(yields_after(1000 * MS), 0);
}
