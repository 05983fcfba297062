//! The `cores` command: runs the many-core sweep, and holds each point to its targets.

use std::collections::BTreeMap;
use std::fs::File;

use parkline_sim::baseline::GLIBC;
use parkline_sim::machine::{Costs, MAX_CORES};
use parkline_sim::many_cores::{Claim, Reading, Shape, last_wake, shapes};
use parkline_sim::shipping::PARKLINE;
use pico_args::Arguments;
use serde_json::{Value, json};

use crate::{Failure, Options, count};

const LEAST_RATE: f64 = 0.95;
const MOST_CPU: f64 = 1.15;
/// Of the one-thread rate for a mutex, and of linear growth for reads.
const LEAST_SCALING: f64 = 0.8;
/// Twice the largest cap that a primitive sets, since spinners come and go while they are counted.
const MOST_SPINNERS: usize = 32;
const BROADCAST: &str = "last-wake";

/// One machine, and how full it is.
#[derive(Clone, Copy)]
struct Point {
    cores: usize,
    load: f64,
    lines: f64,
}

impl Point {
    fn threads(&self) -> usize {
        ((self.cores as f64 * self.load) as usize).max(2)
    }

    fn costs(&self, measured: Costs) -> Costs {
        let scale = |cost| (cost as f64 * self.lines).ceil() as u64;
        Costs { near: scale(measured.near), far: scale(measured.far), ..measured }
    }

    /// How many steps a run may take. A larger machine needs more to settle.
    fn steps(&self, effort: f64) -> u64 {
        (effort * (200_000 + 3000 * self.cores) as f64) as u64
    }
}

struct Outcome {
    point: Point,
    /// Missing if the shape has no baseline.
    glibc: Option<Reading>,
    ours: Reading,
    /// The rate as a share of the shape's ideal, if it has one.
    scaling: Option<f64>,
}

impl Outcome {
    fn measure(shape: &Shape, point: Point, options: &Options, effort: f64) -> Self {
        let run = |library, threads, steps| {
            let costs = point.costs(options.costs);
            shape.run(library, (point.cores, threads), costs, options.seed, steps)
        };
        let (threads, steps) = (point.threads(), point.steps(effort));
        let ours = run(PARKLINE, threads, steps);
        let ideal = match shape.claim {
            Claim::Saturated => Some(1),
            Claim::ReadMostly => Some(threads.min(point.cores)),
            _ => None,
        };
        Self {
            point,
            glibc: (shape.claim != Claim::Unmatched).then(|| run(GLIBC, threads, steps)),
            ours,
            scaling: ideal.map(|times| ours.rate / run(PARKLINE, 1, 50_000).rate / times as f64),
        }
    }

    fn rate(&self) -> Option<f64> {
        self.glibc.map(|glibc| self.ours.rate / glibc.rate)
    }

    fn cpu(&self) -> Option<f64> {
        self.glibc.map(|glibc| self.ours.cpu / glibc.cpu)
    }

    fn misses(&self, claim: Claim) -> Vec<String> {
        let spinners = self.ours.spinners;
        let misses = [
            (self.ours.rate == 0.0).then(|| "no progress".into()),
            self.rate().filter(|&it| it < LEAST_RATE).map(|it| format!("rate {it:.3}")),
            self.cpu().filter(|&it| it > MOST_CPU).map(|it| format!("CPU {it:.3}")),
            self.scaling.filter(|&it| it < LEAST_SCALING).map(|it| format!("scaling {it:.3}")),
            (claim != Claim::Spread && spinners > MOST_SPINNERS)
                .then(|| format!("{spinners} spinners")),
        ];
        misses.into_iter().flatten().collect()
    }

    fn json(&self, shape: &Shape) -> Value {
        let Point { cores, load, lines } = self.point;
        let reading = |it: Reading| json!({"rate": it.rate, "cpu": it.cpu, "span": it.span});
        json!({
            "shape": shape.name, "primitive": shape.primitive, "cores": cores, "load": load,
            "lines": lines, "rate": self.rate(), "cpu": self.cpu(), "scaling": self.scaling,
            "spinners": self.ours.spinners, "glibc": self.glibc.map(reading),
            "parkline": reading(self.ours), "misses": self.misses(shape.claim),
        })
    }
}

/// The least and the greatest of some ratios.
fn range(values: impl Iterator<Item = f64> + Clone) -> String {
    let ends = values.clone().reduce(f64::min).zip(values.reduce(f64::max));
    ends.map_or(String::new(), |(least, most)| format!("{least:.2} to {most:.2}"))
}

#[derive(Default)]
struct Report {
    points: Vec<Value>,
    broadcasts: Vec<Value>,
    /// The most on each primitive.
    spinners: BTreeMap<&'static str, usize>,
    misses: Vec<String>,
}

impl Report {
    fn add_shape(&mut self, shape: &Shape, outcomes: &[Outcome]) {
        let earlier = self.misses.len();
        for outcome in outcomes {
            self.points.push(outcome.json(shape));
            let (Point { cores, load, lines }, misses) =
                (outcome.point, outcome.misses(shape.claim));
            if !misses.is_empty() {
                self.misses.push(format!(
                    "{} --cores {cores} --load {load} --lines {lines}  # {}",
                    shape.name,
                    misses.join(", ")
                ));
            }
        }
        let all = outcomes.iter();
        let spinners = all.clone().map(|it| it.ours.spinners).max().unwrap_or(0);
        if shape.claim != Claim::Spread {
            let most = self.spinners.entry(shape.primitive).or_default();
            *most = spinners.max(*most);
        }
        println!(
            "| `{}` | {} | {} | {} | {spinners} | {:.2} ms | {} of {} |",
            shape.name,
            range(all.clone().filter_map(Outcome::rate)),
            range(all.clone().filter_map(Outcome::cpu)),
            range(all.clone().filter_map(|it| it.scaling)),
            all.map(|it| it.ours.span).min().unwrap_or(0) as f64 / 1e6,
            self.misses.len() - earlier,
            outcomes.len()
        );
    }

    fn add_broadcast(&mut self, point: Point, options: &Options) {
        let Point { cores, lines, .. } = point;
        let [glibc, ours] = [GLIBC, PARKLINE]
            .map(|it| last_wake(it, cores, point.costs(options.costs), options.seed) as f64 / 1e3);
        println!("| {cores} | {lines} | {glibc:.0} µs | {ours:.0} µs |");
        self.broadcasts
            .push(json!({"cores": cores, "lines": lines, "glibc": glibc, "parkline": ours}));
        if ours > glibc {
            let late = ours / glibc;
            self.misses
                .push(format!("{BROADCAST} --cores {cores} --lines {lines}  # delay {late:.3}"));
        }
    }
}

fn factor(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.01..=100.0).contains(number));
    number.ok_or("expected a number from 0.01 to 100".into())
}

pub fn sweep(mut args: Arguments) -> Result<bool, Failure> {
    let factors = |list: &str| list.split(',').map(factor).collect::<Result<Vec<_>, _>>();
    let sizes = |list: &str| list.split(',').map(|it| count(it, MAX_CORES as u64)).collect();
    let cores = args.opt_value_from_fn("--cores", sizes)?.unwrap_or(vec![8, 64, 192]);
    let loads = args.opt_value_from_fn("--load", factors)?.unwrap_or(vec![0.5, 1.0, 4.0]);
    let lines = args.opt_value_from_fn("--lines", factors)?.unwrap_or(vec![0.5, 1.0, 3.0]);
    let effort = args.opt_value_from_fn("--effort", factor)?.unwrap_or(1.0);
    let path: Option<String> = args.opt_value_from_str("--json")?;
    let options = Options::parse(args)?;
    // `None` stands for the broadcast.
    let all = shapes().into_iter().map(Some).chain([None]);
    let chosen = options.select(all, |shape| shape.map_or(BROADCAST, |it| it.name))?;
    let create =
        |path| File::create(&path).map_err(|error| format!("cannot write {path}: {error}"));
    let file = path.map(create).transpose()?;
    let mut points = Vec::new();
    for cores in cores.into_iter().map(|cores| cores as usize) {
        for &load in &loads {
            points.extend(lines.iter().map(|&lines| Point { cores, load, lines }));
        }
    }

    let mut report = Report::default();
    println!("Simulated. A cache line moves in {} ns, times --lines.", options.costs.near);
    if chosen.iter().any(Option::is_some) {
        println!(
            "\n| Shape | Rate, times glibc | CPU an operation, times glibc | Scaling | Most spinners \
             | Shortest run | Points that miss |\n|---|--:|--:|--:|--:|--:|--:|"
        );
        for shape in chosen.iter().flatten() {
            let measure = |&point| Outcome::measure(shape, point, &options, effort);
            report.add_shape(shape, &points.iter().map(measure).collect::<Vec<_>>());
        }
        println!("\n| Primitive | Most spinners at once |\n|---|--:|");
        report.spinners.iter().for_each(|(primitive, most)| println!("| {primitive} | {most} |"));
    }
    if chosen.iter().any(Option::is_none) {
        println!(
            "\n| Cores | Lines | The last of 63 sleepers runs, on glibc | On parkline |\n|--:|--:|--:|--:|"
        );
        let machines = points.iter().filter(|point| point.load == loads[0]);
        machines.for_each(|&point| report.add_broadcast(point, &options));
    }
    println!(
        "\nThe targets are a rate of {LEAST_RATE}, a CPU time of {MOST_CPU}, a scaling of \
         {LEAST_SCALING}, {MOST_SPINNERS} spinners and a delay of 1. Points that miss: {}.",
        report.misses.len()
    );
    report.misses.iter().for_each(|miss| println!("    parkline-sim cores {miss}"));
    if let Some(file) = file {
        let all = json!({"points": report.points, "broadcasts": report.broadcasts});
        serde_json::to_writer(std::io::BufWriter::new(file), &all)?;
    }
    Ok(report.misses.is_empty())
}
