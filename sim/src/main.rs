//! The simulator's command line.

mod checking;
mod tables;

use std::process::ExitCode;

use pico_args::Arguments;

const USAGE: &str = "\
Usage: parkline-sim COMMAND [OPTIONS] [NAME...]

  check             Checks the locks' rules on seeded schedules. Fails on a violation.
  replay CHECK      Runs one of those schedules, and prints each step.
  faults            Six known ways to do worse than glibc. Fails if parkline shows one.
  cores             Shapes of program on 8 and 64 cores, beside glibc.

  NAME              Keeps only the rows whose names contain one of these.
  --schedules N     How many schedules to share among the checks (default 20000).
  --seed N          The first seed (default 1).
";

type Failure = Box<dyn std::error::Error>;

struct Options {
    schedules: u64,
    seed: u64,
    names: Vec<String>,
}

fn count(text: &str, most: u64) -> Result<u64, String> {
    let number = text.parse().ok().filter(|number| (1..=most).contains(number));
    number.ok_or(format!("expected a number from 1 to {most}"))
}

impl Options {
    fn parse(mut args: Arguments) -> Result<Self, Failure> {
        let options = Self {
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
        Some("cores") => tables::cores(&Options::parse(args)?),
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
