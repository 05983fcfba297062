//! Runs the scenarios that give figures, and prints those as Markdown tables.

use parkline_sim::baseline::GLIBC;
use parkline_sim::faults::FAULTS;
use parkline_sim::locks::Library;
use parkline_sim::shipping::PARKLINE;
use parkline_sim::yardstick::{Figures, ROWS, Row, Setting};

use crate::{Failure, Options};

pub fn faults(options: &Options) -> Result<bool, Failure> {
    let (faults, mut is_clean) = (options.select(&FAULTS, |fault| fault.name)?, true);
    println!(
        "| Simulated, 2 cores | Unit         |    glibc | parkline | Limit | |\n|---|---|--:|--:|--:|---|"
    );
    for fault in faults {
        let [glibc, ours] =
            [GLIBC, PARKLINE].map(|it| fault.measure(it, options.costs, options.seed));
        let verdict = if ours > fault.limit { "FAULT" } else { "ok" };
        println!(
            "| {:18} | {:12} | {glibc:8.3} | {ours:8.3} | {:5} | {verdict} |",
            fault.name, fault.unit, fault.limit
        );
        is_clean &= ours <= fault.limit;
    }
    Ok(is_clean)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

/// Each figure's median over the runs.
fn figures(row: &Row, library: Library, setting: Setting, runs: u64) -> Figures {
    let run = |run| row.run(library, Setting { seed: setting.seed.wrapping_add(run), ..setting });
    let runs: Vec<_> = (0..runs).map(run).collect();
    let middle = |figure: fn(&Figures) -> f64| median(runs.iter().map(figure).collect());
    Figures { rate: middle(|it| it.rate), cpu: middle(|it| it.cpu), tail: middle(|it| it.tail) }
}

pub fn yardstick(options: &Options) -> Result<bool, Failure> {
    let rows = options.select(ROWS, |row| row.name)?;
    for &cores in &options.cores {
        println!(
            "| Simulated, {cores:3} cores | Threads | glibc op/ms | parkline op/ms | Rate x | CPU/op x | Tail µs | Tail x |\n\
             |---|--:|--:|--:|--:|--:|--:|--:|"
        );
        let mut merits = Vec::new();
        for row in &rows {
            let row = if options.scale { row.scaled_to(cores) } else { *row };
            let [glibc, ours] =
                [GLIBC, PARKLINE].map(|it| figures(&row, it, options.setting(cores), options.runs));
            println!(
                "| {:20} | {:7} | {:11.1} | {:14.1} | {:6.2} | {:8.2} | {:7.0} | {:6.2} |",
                row.name,
                row.threads,
                glibc.rate / 1e3,
                ours.rate / 1e3,
                ours.rate / glibc.rate,
                ours.cpu / glibc.cpu,
                ours.tail / 1e3,
                ours.tail / glibc.tail,
            );
            merits.push(ours.merit(row.figure) / glibc.merit(row.figure));
        }
        println!(
            "\nGeometric mean of the judged figures: {:.3} times glibc (simulated).\n",
            geometric_mean(&merits)
        );
    }
    Ok(true)
}
