//! The simulator's command line.

mod checking;
mod cores;
mod measure;
mod tables;

use std::process::ExitCode;

use parkline_sim::machine::{Costs, MAX_CORES, MS};
use parkline_sim::yardstick::Setting;
use pico_args::Arguments;

const USAGE: &str = "\
Usage: parkline-sim COMMAND [OPTIONS] [NAME...]

  check             Checks the locks' rules on seeded schedules. Fails on a violation.
  replay CHECK      Runs one of those schedules, and prints each step.
  faults            Six known ways to do worse than glibc. Fails if parkline shows one.
  yardstick         The yardstick's rows, as ratios of parkline to glibc.
  shapes            Test-and-set, MCS, glibc and parkline on 1 to 256 cores.
  cores             Many shapes of program on 8, 64 and 192 cores. Fails if a target is missed.
  trust FILE        Compares those ratios with the real ones in the yardstick's --json FILE.
  measure           Measures this host, and prints its costs.

  NAME              Keeps only the rows whose names contain one of these.
  --cores N[,N...]  1 to 256 (default 2).
  --scale           Grows the rows' thread counts with the cores.
  --ms N            Virtual milliseconds for each run.
  --runs N          Runs for each row, of which the median counts (default 1).
  --schedules N     How many schedules to share among the checks (default 20000).
  --seed N          The first seed (default 1).
  --costs FILE      The output of `measure` (default sim/costs.txt, as built in).

Only for `cores`:
  --load N[,N...]   Threads for each core (default 0.5,1,4).
  --lines N[,N...]  Multiplies the cost of moving a cache line (default 0.5,1,3).
  --effort N        Multiplies the number of steps that each run may take (default 1).
  --json FILE       Also writes every point to this file.
";

type Failure = Box<dyn std::error::Error>;

struct Options {
    cores: Vec<usize>,
    costs: Costs,
    scale: bool,
    ms: Option<u64>,
    runs: u64,
    schedules: u64,
    seed: u64,
    names: Vec<String>,
}

fn read(path: &str) -> Result<String, String> {
    std::fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))
}

fn count(text: &str, most: u64) -> Result<u64, String> {
    let number = text.parse().ok().filter(|number| (1..=most).contains(number));
    number.ok_or(format!("expected a number from 1 to {most}"))
}

impl Options {
    fn parse(mut args: Arguments) -> Result<Self, Failure> {
        let cores = |list: &str| -> Result<_, String> {
            list.split(',').map(|cores| Ok(count(cores, MAX_CORES as u64)? as usize)).collect()
        };
        let costs = args.opt_value_from_fn("--costs", |path| read(path)?.parse())?;
        let options = Self {
            cores: args.opt_value_from_fn("--cores", cores)?.unwrap_or(vec![2]),
            costs: costs.unwrap_or_else(Costs::committed),
            scale: args.contains("--scale"),
            ms: args.opt_value_from_fn("--ms", |text| count(text, 60_000))?,
            runs: args.opt_value_from_fn("--runs", |text| count(text, 1000))?.unwrap_or(1),
            schedules: args
                .opt_value_from_fn("--schedules", |text| count(text, 1 << 40))?
                .unwrap_or(20_000),
            seed: args.opt_value_from_str("--seed")?.unwrap_or(1),
            names: args.finish().iter().map(|name| name.to_string_lossy().into()).collect(),
        };
        match options.names.iter().find(|name| name.starts_with('-')) {
            Some(option) => Err(format!("unknown option {option}").into()),
            None => Ok(options),
        }
    }

    /// Those of `all` that the command line names.
    fn select<T>(
        &self,
        all: impl IntoIterator<Item = T>,
        name: impl Fn(&T) -> &str,
    ) -> Result<Vec<T>, Failure> {
        let mut all: Vec<_> = all.into_iter().collect();
        if let Some(part) =
            self.names.iter().find(|part| !all.iter().any(|it| name(it).contains(*part)))
        {
            let known: Vec<_> = all.iter().map(name).collect();
            return Err(
                format!("no name contains `{part}`; there are: {}", known.join(", ")).into()
            );
        }
        all.retain(|it| {
            self.names.is_empty() || self.names.iter().any(|part| name(it).contains(part))
        });
        Ok(all)
    }

    /// By default, more cores run for less time, so that each row takes about a second.
    fn setting(&self, cores: usize) -> Setting {
        let ms = self.ms.unwrap_or((100 / cores as u64).clamp(10, 50));
        Setting { cores, costs: self.costs, span: ms * MS, seed: self.seed }
    }
}

/// False if the locks fell short.
fn run() -> Result<bool, Failure> {
    let mut args = Arguments::from_env();
    if args.contains(["-h", "--help"]) {
        print!("{USAGE}");
        return Ok(true);
    }
    match args.subcommand()?.as_deref() {
        Some("check") => checking::check(&Options::parse(args)?),
        Some("replay") => checking::replay(&Options::parse(args)?),
        Some("faults") => tables::faults(&Options::parse(args)?),
        Some("yardstick") => tables::yardstick(&Options::parse(args)?),
        Some("shapes") => tables::shapes(&Options::parse(args)?),
        Some("cores") => cores::sweep(args),
        Some("trust") => tables::trust(&Options::parse(args)?),
        Some("measure") if args.finish().is_empty() => measure::print(),
        _ => Err(format!("expected a command\n\n{USAGE}").into()),
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("parkline-sim: {error}");
            ExitCode::from(2)
        }
    }
}
