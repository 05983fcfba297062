//! The commands that set parkline beside glibc's protocols, in Markdown tables.

use parkline_sim::baseline::GLIBC;
use parkline_sim::faults::FAULTS;
use parkline_sim::machine::Costs;
use parkline_sim::shapes::SHAPES;
use parkline_sim::shipping::PARKLINE;

use crate::{Failure, Options};

/// Cores, and threads.
const MACHINES: [(usize, usize); 4] = [(8, 8), (8, 32), (64, 64), (64, 256)];
const STEPS: u64 = 3_000_000;
const LEAST_RATE: f64 = 0.9;
const MOST_CPU: f64 = 1.5;

pub fn faults(options: &Options) -> Result<bool, Failure> {
    let (faults, mut is_clean) = (options.select(&FAULTS, |fault| fault.name)?, true);
    println!(
        "| Simulated, 2 cores | Unit         |    glibc | parkline | Limit | |\n|---|---|--:|--:|--:|---|"
    );
    for fault in faults {
        let [glibc, ours] =
            [GLIBC, PARKLINE].map(|it| fault.measure(it, Costs::MEASURED, options.seed));
        let verdict = if ours > fault.limit { "FAULT" } else { "ok" };
        println!(
            "| {:18} | {:12} | {glibc:8.3} | {ours:8.3} | {:5} | {verdict} |",
            fault.name, fault.unit, fault.limit
        );
        is_clean &= ours <= fault.limit;
    }
    Ok(is_clean)
}

pub fn cores(options: &Options) -> Result<bool, Failure> {
    let (shapes, mut misses) = (options.select(SHAPES, |shape| shape.name)?, 0);
    let titles = MACHINES.map(|(cores, threads)| format!("{cores} cores, {threads} threads"));
    println!("| Simulated: rate, CPU time | {} |\n|---|--:|--:|--:|--:|", titles.join(" | "));
    for shape in shapes {
        let cells = MACHINES.map(|(cores, threads)| {
            let [glibc, ours] =
                [GLIBC, PARKLINE].map(|it| shape.run(it, cores, threads, options.seed, STEPS));
            let (rate, cpu) = (ours.rate / glibc.rate, ours.cpu / glibc.cpu);
            let mark = if rate >= LEAST_RATE && cpu <= MOST_CPU { "" } else { "**" };
            misses += usize::from(!mark.is_empty());
            format!("{mark}{rate:.2}, {cpu:.2}{mark}")
        });
        println!("| `{}` | {} |", shape.name, cells.join(" | "));
    }
    println!(
        "\nFigures are multiples of glibc's. Under {LEAST_RATE} in rate, or over {MOST_CPU} in CPU \
         time an operation: {misses}."
    );
    Ok(true)
}
