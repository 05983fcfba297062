//! Each primitive beside glibc, std and parking_lot. Run it with `make bench-primitives`.
//!
//! A figure is wall time for one operation, over all threads together. The critical sections are
//! nearly empty, and neither CPU time nor fairness is measured.

#[cfg(not(loom))]
mod glibc;
#[cfg(not(loom))]
mod harness;
#[cfg(not(loom))]
mod locks;
#[cfg(not(loom))]
mod waits;

fn main() {
    // `cargo test --all-targets` also starts this program, without the flag.
    #[cfg(not(loom))]
    if std::env::args().any(|argument| argument == "--bench") {
        let mut bench = harness::Bench::new();
        locks::run(&mut bench);
        waits::run(&mut bench);
        bench.finish();
    }
}
