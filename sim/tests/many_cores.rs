//! The many-core sweep's instruments give the right readings of locks whose behaviour is known.
//! Time is simulated, so the results are exact.

use parkline_sim::baseline::{GLIBC, TestAndSet};
use parkline_sim::locks::{Library, Monitor};
use parkline_sim::machine::{Costs, share};
use parkline_sim::many_cores::{Reading, last_wake, shapes};
use parkline_sim::shipping::PARKLINE;

fn run(name: &str, library: Library, threads: usize) -> Reading {
    let shape = shapes().into_iter().find(|shape| shape.name == name).expect("a shape");
    shape.run(library, (threads, threads), Costs::TYPICAL, 1, 100_000)
}

#[test]
fn threads_that_seldom_meet_run_at_the_rate_of_their_work() {
    let Reading { rate, cpu, .. } = run("100000-outside", GLIBC, 4);
    assert!((39_000.0..40_100.0).contains(&rate), "{rate} operations a second");
    assert!((99_900.0..102_000.0).contains(&cpu), "{cpu} ns each");
}

#[test]
fn spinners_are_counted_and_sleepers_are_not() {
    let monitor = || Monitor { mutex: share(TestAndSet::default()), ..(GLIBC.monitor)() };
    assert_eq!(run("long-hold", Library { monitor, ..GLIBC }, 8).spinners, 7);
    assert_eq!(run("long-hold", GLIBC, 8).spinners, 0);
}

#[test]
fn on_one_core_the_last_sleeper_waits_for_the_work_of_the_other_62() {
    let wait = last_wake(GLIBC, 1, Costs::TYPICAL, 1);
    assert!((12_000_000..14_000_000).contains(&wait), "{wait} ns");
}

#[test]
fn a_crowd_of_readers_outruns_glibc() {
    let [ours, glibc] = [PARKLINE, GLIBC].map(|library| run("no-writes", library, 32).rate);
    assert!(ours > glibc, "{ours} operations a second, against {glibc}");
}

#[test]
fn a_crowd_on_semaphores_keeps_up_with_glibc() {
    for threads in [32, 64] {
        let [ours, glibc] =
            [PARKLINE, GLIBC].map(|library| run("sem-queue", library, threads).rate);
        assert!(ours >= 0.9 * glibc, "{threads} threads: {ours} a second, against {glibc}");
    }
}
