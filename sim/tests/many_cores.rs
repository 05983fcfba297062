//! Shapes of program on many cores. Time is simulated, so the results are exact.

use parkline_sim::baseline::GLIBC;
use parkline_sim::locks::Library;
use parkline_sim::shapes::{Reading, SHAPES};
use parkline_sim::shipping::PARKLINE;

fn run(name: &str, library: Library, threads: usize) -> Reading {
    let shape = SHAPES.into_iter().find(|shape| shape.name == name).expect("a shape");
    shape.run(library, threads, threads, 1, 1_000_000)
}

#[test]
fn a_lone_thread_runs_at_the_rate_of_its_work() {
    let Reading { rate, cpu } = run("long-hold", GLIBC, 1);
    assert!((19_800.0..20_000.0).contains(&rate), "{rate} operations a second");
    assert!((50_000.0..50_500.0).contains(&cpu), "{cpu} ns each");
}

#[test]
fn crowds_keep_up_with_glibc() {
    for name in ["counter", "sem-queue", "read-mostly"] {
        for threads in [32, 64] {
            let [ours, glibc] = [PARKLINE, GLIBC].map(|library| run(name, library, threads).rate);
            assert!(
                ours >= 0.9 * glibc,
                "{name}, {threads} threads: {ours} a second, against {glibc}"
            );
        }
    }
}
