//! The series of runs.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::capture::Capture;
use super::input::{self, Input};
use super::neighbours::Neighbours;
use super::schedule::{Plan, Side, Stop};
use super::trial::{Failure, Sample, Trial, Trouble};
use crate::preload::Preload;
use crate::{launch, output};

pub struct Measurements {
    /// Each side's. Those at the same index ran back to back, so slow drift cancels.
    pub samples: [Vec<Sample>; 2],
    /// What the verdict rests on, of which less is better.
    pub costs: [Vec<f64>; 2],
    pub stop: Stop,
    /// The longest that a run took, with its preparation and its server.
    pub longest: Duration,
    pub warnings: Vec<String>,
}

pub fn measure(
    trial: &mut Trial,
    preload: &Preload,
    plan: Plan,
    warmup: usize,
) -> anyhow::Result<Measurements> {
    loop {
        if let Some(measurements) = attempt(trial, preload, plan, warmup)? {
            return Ok(measurements);
        }
        output::note("the input came late, so the comparison starts again");
    }
}

/// `None` if piped input turned up after the runs had begun without it.
fn attempt(
    trial: &mut Trial,
    preload: &Preload,
    plan: Plan,
    warmup: usize,
) -> anyhow::Result<Option<Measurements>> {
    let progress = progress_bar(plan, warmup, trial.shows_output)?;
    let (started, neighbours) = (Instant::now(), Neighbours::watch());
    let (mut samples, mut costs) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    let (mut first_output, mut longest) = (None, Duration::ZERO);
    let mut round = 0;
    let stop = loop {
        let name = match plan {
            _ if round < warmup => format!("warm-up {} of {warmup}", round + 1),
            Plan::Runs(runs) => format!("run {} of {runs}", round - warmup + 1),
            Plan::Budget(_) => format!("run {}", round - warmup + 1),
        };
        for side in Side::order(round) {
            let name = format!("{name} on {side}");
            progress.set_message(name.clone());
            if !progress.is_hidden() {
                // The bar fills its line, so an echoed ^C would wrap and leave the bar behind.
                output::eprint('\r');
            }
            let began = Instant::now();
            let choose_locks = |command: &mut _| {
                if side == Side::Parkline {
                    preload.add_to(command);
                }
            };
            let run = trial.run(&choose_locks, &|| {});
            longest = longest.max(began.elapsed());
            if let Err(Trouble::Interrupted(signal)) = run {
                progress.finish_and_clear();
                launch::die_of(signal);
            }
            if matches!(trial.input, Input::Silent(_))
                && progress.suspend(|| trial.input.has_arrived())?
            {
                return Ok(None);
            }
            let run = run.map_err(|trouble| match trouble {
                Trouble::Failed(failure) => explain(trial, &failure, &name, side, round == 0),
                Trouble::Interrupted(signal) => launch::die_of(signal),
                Trouble::Error(error) => error,
            })?;
            match (&first_output, run.output) {
                (Some(first), Some(output)) => require_same(first, &output, &name, side)?,
                (None, output) => first_output = output,
                (Some(_), None) => {}
            }
            if round >= warmup {
                let own = trial.metric.as_ref().zip(run.sample.metric);
                costs[side as usize]
                    .push(own.map_or(run.sample.wall, |(it, value)| it.cost(value)));
                samples[side as usize].push(run.sample);
            }
            match plan {
                Plan::Runs(_) => progress.inc(1),
                Plan::Budget(_) => progress.set_position(started.elapsed().as_millis() as u64),
            }
        }
        round += 1;
        if let Some(stop) = plan.stop(&costs, started.elapsed()) {
            break stop;
        }
    };
    let silence = matches!(trial.input, Input::Silent(_)).then(|| input::SILENT.into());
    let warnings = silence.into_iter().chain(neighbours.warning()).collect();
    Ok(Some(Measurements { samples, costs, stop, longest, warnings }))
}

fn explain(
    trial: &Trial,
    failure: &Failure,
    run: &str,
    side: Side,
    is_first_round: bool,
) -> anyhow::Error {
    let command = output::command_line(&trial.server.as_ref().unwrap_or(&trial.timed).words);
    let advice = match side {
        _ if !failure.is_bad_status => String::new(),
        _ if trial.server.is_some() && trial.ready.is_none() => {
            "\nThe load starts at once unless --ready says how to wait for the server.".into()
        }
        Side::Glibc if is_first_round => {
            "\nIt must exit with status 0, unless you give --ignore-failure.".into()
        }
        Side::Glibc => "\nIt worked before: check that it is safe to repeat.".into(),
        Side::Parkline => format!(
            "\nIt worked on glibc. Check that it is safe to repeat, then try: parkline run -- {command}"
        ),
    };
    anyhow!("{} in {run}, so nothing was compared.{}{advice}", failure.event, failure.details)
}

fn require_same(first: &Capture, output: &Capture, run: &str, side: Side) -> anyhow::Result<()> {
    let Some(difference) = first.difference(output)? else { return Ok(()) };
    let [expected, found] = difference.excerpts;
    let advice = match side {
        Side::Glibc => "It varies on glibc alone, so --same-output cannot judge it.",
        Side::Parkline => "Check whether it also varies between runs on glibc.",
    };
    bail!(
        "the output of {run} differs from that of the first run on glibc, at line {}:\n  \
         first | {expected}\n  then  | {found}\n{advice}",
        difference.line,
    )
}

/// A bar that is drawn only between runs, so that it takes no time from them.
fn progress_bar(plan: Plan, warmup: usize, is_hidden: bool) -> anyhow::Result<ProgressBar> {
    let (length, template) = match plan {
        Plan::Runs(runs) => (2 * (warmup + runs) as u64, "{bar:24} {msg}, {eta} left"),
        Plan::Budget(budget) => (budget.as_millis() as u64, "{bar:24} {msg}, {elapsed} so far"),
    };
    let is_hidden = is_hidden || !output::shows_progress();
    let bar = if is_hidden { ProgressBar::hidden() } else { ProgressBar::new(length) };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
