//! The result of a comparison, which is also the JSON document. docs/command.md lists its fields.

use std::ffi::OsString;

use serde::Serialize;

use super::measure::Measurements;
use super::metric::Better;
use super::reason::Reason;
use super::schedule::{Side, Stop};
use super::server::GRACE;
use super::statistics::{self, CONFIDENCE, Speedup, Verdict};
use super::trial::{Sample, Trial};
use crate::launch::Fate;

#[derive(Serialize)]
pub struct Report {
    command: Vec<String>,
    #[serde(skip)]
    pub title: String,
    pub server: Option<String>,
    pub metric: Option<MetricChoice>,
    pub runs: usize,
    warmup: usize,
    pub stopped_by: Stop,
    pub verdict: Verdict,
    pub negligible: bool,
    /// By the metric, if there is one.
    #[serde(flatten)]
    pub speedup: Speedup,
    confidence: f64,
    pub wall_time: Speedup,
    pub reason: Option<Reason>,
    pub warnings: Vec<String>,
    pub glibc: Costs,
    pub parkline: Costs,
}

#[derive(Serialize)]
pub struct MetricChoice {
    pattern: String,
    pub better: Better,
}

#[derive(Serialize)]
pub struct Costs {
    pub wall_seconds: Series,
    pub cpu_seconds: Series,
    pub user_seconds: Series,
    pub system_seconds: Series,
    pub context_switches: Series,
    pub voluntary_switches: Series,
    pub involuntary_switches: Series,
    pub metric: Option<Series>,
    pub server_cpu_seconds: Option<Series>,
    pub server_context_switches: Option<Series>,
    failures: usize,
}

#[derive(Serialize)]
pub struct Series {
    pub mean: f64,
    pub stddev: f64,
    pub median: f64,
    samples: Vec<f64>,
}

impl Series {
    fn new(samples: Vec<f64>) -> Self {
        Self {
            mean: statistics::mean(&samples),
            stddev: statistics::standard_deviation(&samples),
            median: statistics::median(&samples),
            samples,
        }
    }
}

impl Costs {
    fn new(runs: &[Sample]) -> Self {
        let series = |field: fn(&Sample) -> f64| Series::new(runs.iter().map(field).collect());
        let optional = |field: fn(&Sample) -> Option<f64>| {
            runs.iter().map(field).collect::<Option<_>>().map(Series::new)
        };
        Self {
            wall_seconds: series(|run| run.wall),
            cpu_seconds: series(|run| run.usage.cpu()),
            user_seconds: series(|run| run.usage.user),
            system_seconds: series(|run| run.usage.system),
            context_switches: series(|run| run.usage.switches()),
            voluntary_switches: series(|run| run.usage.voluntary_switches),
            involuntary_switches: series(|run| run.usage.involuntary_switches),
            metric: optional(|run| run.metric),
            server_cpu_seconds: optional(|run| Some(run.server?.cpu)),
            server_context_switches: optional(|run| Some(run.server?.switches)),
            failures: runs.iter().filter(|run| !run.status.success()).count(),
        }
    }
}

impl Report {
    pub fn new(command: &[OsString], trial: &Trial, warmup: usize, measured: Measurements) -> Self {
        let [glibc, parkline] = measured.samples.each_ref().map(|runs| Costs::new(runs));
        let speedup = Speedup::of(&measured.costs[0], &measured.costs[1]);
        let doubts = Side::BOTH.map(|side| doubts(side, &measured.samples[side as usize]));
        let metric = trial.metric.as_ref();
        Self {
            command: command.iter().map(|word| word.to_string_lossy().into_owned()).collect(),
            title: trial.timed.title.clone(),
            server: trial.server.as_ref().map(|server| server.title.clone()),
            metric: metric
                .map(|it| MetricChoice { pattern: it.pattern.to_string(), better: it.better() }),
            runs: measured.costs[0].len(),
            warmup,
            stopped_by: measured.stop,
            verdict: speedup.verdict(),
            negligible: speedup.is_negligible(),
            speedup,
            confidence: CONFIDENCE,
            wall_time: Speedup::of(&glibc.wall_seconds.samples, &parkline.wall_seconds.samples),
            reason: None,
            warnings: measured.warnings.into_iter().chain(doubts.concat()).collect(),
            glibc,
            parkline,
        }
    }
}

/// Warnings about one side's runs.
fn doubts(side: Side, runs: &[Sample]) -> Vec<String> {
    let mut doubts = Vec::new();
    let some_of = |count: usize| format!("{count} of {} runs on {side}", runs.len());
    let failed: Vec<_> = runs.iter().filter(|run| !run.status.success()).collect();
    if let Some(first) = failed.first() {
        let fate = Fate::from(first.status);
        doubts.push(format!("{} failed, and still count; the first {fate}", some_of(failed.len())));
    }
    let killed = runs.iter().filter(|run| run.server.is_some_and(|it| it.was_killed)).count();
    if killed > 0 {
        let runs = some_of(killed);
        doubts
            .push(format!("in {runs} the server was killed, as it outlasted SIGTERM by {GRACE:?}"));
    }
    let figures: Vec<_> = runs.iter().map(|run| run.metric.unwrap_or(run.wall)).collect();
    match statistics::outliers(&figures)[..] {
        [] => {}
        [0] => doubts.push(format!("the first run on {side} was an outlier; try more --warmup")),
        ref outliers => doubts.push(format!(
            "outliers in {} widen the interval; read the medians too",
            some_of(outliers.len())
        )),
    }
    doubts
}
