//! When threads that hand over by yielding stop doing so, and when they start again.

use parkline_sim::machine::{Costs, MS, Nanos, Sim, Spec, US, cpu};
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

/// Two threads on two cores take turns of 3 µs, but for a while one or both take much longer, so that
/// they give up spinning at different times. Counts their sleeps in 20 ms, from 40 ms after that.
fn sleeps_after_slow_turns(slow_turns: [u64; 2]) -> u64 {
    // As in a virtual machine, a wake-up takes longer than a spin that pays.
    let costs = Costs { wake_delay: 20 * US, deep_wake_delay: 30 * US, ..Costs::TYPICAL };
    let mut sim = Sim::new(2, costs, 1);
    let turns = [1, 0].map(|value| (PARKLINE.semaphore)(value, Scope::Private));
    let players = [0, 1].map(|me| {
        sim.spawn(Spec::ANY, move || {
            for turn in 0.. {
                turns[me].wait(None);
                cpu::work(if turn < slow_turns[me] { 100 * US } else { 3 * US });
                turns[1 - me].post();
            }
        })
    });
    let sleeps = || players.map(|id| cpu::status(id).sleeps).into_iter().sum::<u64>();
    sim.run_for(slow_turns[0].max(slow_turns[1]) * 300 * US + 40 * MS);
    let before = sleeps();
    sim.run_for(20 * MS);
    sleeps() - before
}

#[test]
fn two_threads_that_have_both_given_up_spinning_take_it_up_again() {
    for slow_turns in [[300, 0], [0, 500], [400, 100], [50, 700]] {
        assert_eq!(sleeps_after_slow_turns(slow_turns), 0, "after {slow_turns:?}");
    }
}

/// A consumer gets an item every 7 µs, and after 20 ms is kept off its core for `pause`, as a CPU quota
/// would keep it. Counts its yields in the 20 ms after that.
fn yields_after_a_pause(pause: Nanos) -> u64 {
    let mut sim = Sim::new(2, Costs::TYPICAL, 1);
    let items = (PARKLINE.semaphore)(0, Scope::Private);
    let consumer = sim.spawn(Spec::ANY, move || while items.wait(None) {});
    let producer = sim.spawn(Spec::ANY, move || {
        loop {
            cpu::work(7 * US);
            items.post();
        }
    });
    sim.run_for(20 * MS);
    let spinning = cpu::status(consumer).yields;
    while cpu::status(consumer).yields == spinning {
        sim.run_for(100);
    }
    [consumer, producer].into_iter().for_each(|thread| sim.stop(thread, Some(pause)));
    // By then the late yield itself has been paid for.
    sim.run_for(pause + 450 * MS);
    let before = cpu::status(consumer).yields;
    sim.run_for(20 * MS);
    cpu::status(consumer).yields - before
}

#[test]
fn a_throttled_process_stops_spinning_for_long() {
    assert!(yields_after_a_pause(5 * MS) > 1000);
    assert_eq!(yields_after_a_pause(50 * MS), 0);
}
