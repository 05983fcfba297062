//! `parkline compare`: time a program on glibc's locks and on parkline's.

mod report;
mod statistics;
mod trial;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::bail;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::launch::{self, Program};
use crate::{output, reach};
use report::Report;
use trial::{Outcome, Sample, Side, Trial};

const EXAMPLES: &str = "\
Examples:
  parkline compare -- ./server --self-test
  parkline compare --runs 30 -- pigz < big.tar
  parkline compare --json -- ./batch-job | jq .verdict";

const MAX_RUNS: i64 = 100_000;

/// Find out whether parkline makes a program faster
///
/// Runs the program on glibc and on parkline in turn, and shows wall time, CPU time and context
/// switches side by side, with the speed-up and its confidence interval. The verdict is faster,
/// slower or, when the difference is within the noise, unclear.
///
/// The program runs many times, so it must be safe to repeat. A run that fails is an error. A file
/// on standard input is replayed to every run; any other input is replaced by an empty one.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Timed runs on each side, at least 2
    #[arg(long, value_name = "N", default_value_t = 10, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=MAX_RUNS))]
    runs: u32,

    /// Untimed runs on each side, before the timed ones
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=MAX_RUNS))]
    warmup: u32,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// Send the program's output to standard error instead of hiding it
    #[arg(long)]
    show_output: bool,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn execute(args: Args) -> anyhow::Result<ExitCode> {
    let program = Program::resolve(&args.command)?;
    reach::require(&program)?;
    let trial = Trial::new(&program, args.show_output)?;
    let [glibc, parkline] = measure(&trial, &args)?;

    let report = Report::new(&args.command, args.warmup, &glibc, &parkline);
    if args.json {
        output::json(&report)?;
    } else {
        output::print(&report)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Each side's samples. Those at the same index ran back to back, so slow drift cancels.
fn measure(trial: &Trial, args: &Args) -> anyhow::Result<[Vec<Sample>; 2]> {
    let rounds = args.warmup + args.runs;
    let progress = progress_bar(2 * rounds, args.show_output)?;
    let mut samples = [Vec::new(), Vec::new()];
    let mut has_warned = false;
    for round in 0..rounds {
        let is_timed = round >= args.warmup;
        let name = if is_timed {
            format!("run {} of {}", round - args.warmup + 1, args.runs)
        } else {
            format!("warm-up {} of {}", round + 1, args.warmup)
        };
        // Going first can help or hurt, so the sides take turns at it.
        let mut order = [Side::Glibc, Side::Parkline];
        order.rotate_left(round as usize % 2);
        for side in order {
            progress.set_message(format!("{name} on {side}"));
            if !progress.is_hidden() {
                // The bar fills its line, so an echoed ^C would wrap and leave the bar behind.
                output::eprint('\r');
            }
            match trial.run(side)? {
                Outcome::Timed(sample) if is_timed => samples[side as usize].push(sample),
                Outcome::Timed(_) => {}
                Outcome::Failed(failure) => bail!(
                    "{} {} in {name} on {side}, so nothing was compared.{}\n{}",
                    output::command_line(&args.command[..1]),
                    launch::Fate::from(failure.status),
                    failure.last_words,
                    advice(side, progress.position() == 0, &args.command),
                ),
                Outcome::Interrupted(signal) => {
                    progress.finish_and_clear();
                    launch::die_of(signal);
                }
            }
            progress.inc(1);
            if !has_warned && trial::has_piped_input() {
                has_warned = true;
                progress.suspend(|| output::warn(trial::PIPED_INPUT));
            }
        }
    }
    Ok(samples)
}

fn advice(side: Side, is_first: bool, command: &[OsString]) -> String {
    let command = output::command_line(command);
    match side {
        Side::Glibc if is_first => format!("It must exit with status 0. Try it alone: {command}"),
        Side::Glibc => "It worked before: check that it is safe to repeat.".into(),
        Side::Parkline => format!(
            "It worked on glibc. Check that it is safe to repeat, then try: parkline run -- {command}"
        ),
    }
}

/// A bar that is drawn only between runs, so that it takes no time from them.
fn progress_bar(length: u32, is_hidden: bool) -> anyhow::Result<ProgressBar> {
    let bar = if is_hidden || !output::shows_progress() {
        ProgressBar::hidden()
    } else {
        ProgressBar::new(length.into())
    };
    let style = ProgressStyle::with_template("{bar:24} {msg}, {eta} left")?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}
