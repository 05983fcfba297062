//! `parkline compare`: time a program on glibc's locks and on parkline's.

mod capture;
mod family;
mod input;
mod measure;
mod metric;
mod neighbours;
mod reason;
mod report;
mod schedule;
mod server;
mod statistics;
mod subject;
mod text;
mod trial;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use nix::unistd::Pid;

use crate::preload::Preload;
use crate::profile::Destination;
use crate::{duration, output};
use input::Input;
use metric::{Better, Metric};
use report::Report;
use schedule::{MAX_RUNS, Plan};
use subject::Subject;
use trial::Trial;

const EXAMPLES: &str = "\
Examples:
  parkline compare -- ./server --self-test
  parkline compare --same-output 'pigz < big.tar | cksum'
  parkline compare --server './server --socket s' --ready './ping s' \\
      --metric '([0-9.]+) requests/s' -- ./load s
  parkline compare --json -- ./batch-job | jq .verdict";

/// Find out whether parkline makes a program faster
///
/// Runs the program on glibc and on parkline in turn, and shows wall time, CPU time and context
/// switches side by side, with the speed-up and its confidence interval. The verdict is faster,
/// slower, no difference that matters, or unclear. One more run, which is recorded, says why.
///
/// The program runs many times, so it must be safe to repeat. A run that fails is an error. A file
/// on standard input, or up to 256 MiB from a pipe, is replayed to every run.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Timed runs on each side, at least 2 [default: 10, and more until the interval is narrow]
    #[arg(short, long, value_name = "N", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=MAX_RUNS as i64))]
    runs: Option<u32>,

    /// Without --runs, add no more runs after this long
    #[arg(long, value_name = "TIME", default_value = "60s", conflicts_with = "runs")]
    #[arg(value_parser = duration::parse)]
    budget: Duration,

    /// Untimed runs on each side, before the timed ones
    #[arg(short, long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=MAX_RUNS as i64))]
    warmup: u32,

    /// Run this shell command before each run, and before its server
    #[arg(short, long, value_name = "CMD")]
    prepare: Option<OsString>,

    /// Compare this shell command, started anew for each run; the timed command is its load, and
    /// stays on glibc
    #[arg(long, value_name = "CMD")]
    server: Option<OsString>,

    /// Repeat this shell command until it succeeds, and only then start the load
    #[arg(long, value_name = "CMD", requires = "server")]
    ready: Option<OsString>,

    /// Judge by a number in the output, not by wall time: the first group of the last match
    #[arg(long, value_name = "REGEX", value_parser = metric::parse_pattern)]
    metric: Option<regex_lite::Regex>,

    /// Which way the metric is better [default: lower for a time, higher for a rate]
    #[arg(long, value_name = "WAY", requires = "metric")]
    better: Option<Better>,

    /// Fail if a run, its preparation or the server's start takes longer [default: 30s for the
    /// server's start]
    #[arg(long, value_name = "TIME", value_parser = duration::parse_positive)]
    timeout: Option<Duration>,

    /// Count a run even if the timed command fails
    #[arg(short, long)]
    ignore_failure: bool,

    /// Fail unless every run prints the same on standard output
    #[arg(long)]
    same_output: bool,

    /// Leave out the recorded run that says why
    #[arg(long)]
    no_explain: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// Also write the result as JSON
    #[arg(long, value_name = "FILE")]
    export_json: Option<PathBuf>,

    /// Also write the result as Markdown
    #[arg(long, value_name = "FILE")]
    export_markdown: Option<PathBuf>,

    /// Send the program's output to standard error instead of hiding it
    #[arg(long)]
    show_output: bool,

    /// The program and its arguments, or one quoted line for the shell
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn execute(args: Args) -> anyhow::Result<ExitCode> {
    let timed = Subject::new(&args.command)?;
    let [prepare, server, ready] =
        [args.prepare, args.server, args.ready].map(|line| line.as_deref().map(Subject::shell));
    server.as_ref().unwrap_or(&timed).require_reach()?;
    let preload = Preload::find()?;
    let markdown = args.export_markdown.as_deref().map(Destination::open).transpose()?;
    let json = args.export_json.as_deref().map(Destination::open).transpose()?;
    let _witness = crate::launch::Witnessed::begin();
    let mut trial = Trial {
        timed,
        prepare,
        server,
        ready,
        metric: args.metric.map(|pattern| Metric::new(pattern, args.better)),
        input: Input::take()?,
        timeout: args.timeout,
        ignores_failure: args.ignore_failure,
        shows_output: args.show_output,
        keeps_output: args.same_output,
        strangers: family::descendants(Pid::this(), &[]),
    };
    family::adopt_orphans();

    let plan = args.runs.map_or(Plan::Budget(args.budget), |runs| Plan::Runs(runs as usize));
    let measured = measure::measure(&mut trial, &preload, plan, args.warmup as usize)?;
    let longest = measured.longest;
    let mut report = Report::new(&args.command, &trial, args.warmup as usize, measured);
    if !args.no_explain {
        match reason::find(&mut trial, longest, report.verdict) {
            Ok(reason) => report.reason = Some(reason),
            Err(warning) => report.warnings.push(warning),
        }
    }

    // None is lost because another cannot be written.
    let saved = markdown.map_or(Ok(()), |file| file.save(Ok(text::markdown(&report).into())));
    let encode = || Ok([serde_json::to_vec_pretty(&report)?, vec![b'\n']].concat());
    let saved = saved.and(json.map_or(Ok(()), |file| file.save(encode())));
    if args.json {
        output::json(&report)?;
    } else {
        output::print(text::for_terminal(&report))?;
    }
    saved.map(|()| ExitCode::SUCCESS)
}
