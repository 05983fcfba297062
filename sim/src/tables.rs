//! Runs the scenarios that give figures, and prints those as Markdown tables.

use parkline_sim::baseline::{GLIBC, Mcs, TestAndSet};
use parkline_sim::faults::FAULTS;
use parkline_sim::locks::Library;
use parkline_sim::machine::{MS, share};
use parkline_sim::shipping::PARKLINE;
use parkline_sim::yardstick::{BUSY, Figures, ROWS, Row, Setting};

use crate::{Failure, Options, read};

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

/// The rate of four mutexes as the threads grow: first one to a core, and then more than cores.
pub fn shapes(options: &Options) -> Result<bool, Failure> {
    println!(
        "| Cores | Threads | Test-and-set | MCS | glibc | parkline |\n|--:|--:|--:|--:|--:|--:|"
    );
    let points = [1, 2, 4, 8, 16, 64, 256].map(|cores| (cores, cores));
    for (cores, threads) in points.into_iter().chain([(8, 9), (8, 16), (8, 64)]) {
        // Only a run of many time slices shows what a crowd does.
        let span = options.ms.unwrap_or(if threads > cores { 40 } else { 2 }) * MS;
        let (row, setting) =
            (BUSY.with_threads(threads), Setting { span, ..options.setting(cores) });
        let rates = [
            row.run_on(GLIBC, |_| share(TestAndSet::default()), setting),
            row.run_on(GLIBC, |_| share(Mcs::new(threads)), setting),
            row.run(GLIBC, setting),
            row.run(PARKLINE, setting),
        ];
        println!(
            "| {cores} | {threads} | {} |",
            rates.map(|it| format!("{:.1}", it.rate / 1e3)).join(" | ")
        );
    }
    println!("\nOperations a millisecond (simulated).");
    Ok(true)
}

/// Sets the simulated ratios beside those in the yardstick's `--json` file.
pub fn trust(options: &Options) -> Result<bool, Failure> {
    const TOLERANCE: f64 = 1.5;
    const LEAST_HITS: usize = 15;
    let [path] = &options.names[..] else {
        return Err("`trust` needs the yardstick's JSON file".into());
    };
    let real: serde_json::Value =
        serde_json::from_str(&read(path)?).map_err(|error| format!("{path}: {error}"))?;
    let real_ratio = |row: &Row| {
        let merit =
            |library: &str| real[row.name]["merit"][library].as_f64().filter(|&merit| merit > 0.0);
        let ratio = merit("parkline").zip(merit("glibc")).map(|(ours, glibc)| ours / glibc);
        ratio.ok_or(format!("{path} lacks the figures of parkline and glibc for {}", row.name))
    };
    let real_ratios = ROWS.iter().map(real_ratio).collect::<Result<Vec<_>, _>>()?;
    println!("| Row | Real, times glibc | Simulated | Simulated / real | |\n|---|--:|--:|--:|---|");
    let mut hits = 0;
    for (row, real) in ROWS.iter().zip(real_ratios) {
        let setting = options.setting(options.cores[0]);
        let [glibc, ours] =
            [GLIBC, PARKLINE].map(|it| figures(row, it, setting, options.runs).merit(row.figure));
        let error = ours / glibc / real;
        let is_hit = (1.0 / TOLERANCE..=TOLERANCE).contains(&error);
        println!(
            "| `{}` | {real:.2} | {:.2} | {error:.2} | {} |",
            row.name,
            ours / glibc,
            if is_hit { "" } else { "**miss**" }
        );
        hits += usize::from(is_hit);
    }
    println!("\n{hits} of {} rows are within a factor of {TOLERANCE}.", ROWS.len());
    Ok(hits >= LEAST_HITS)
}
