//! The result of a comparison: its fields are the JSON, and it displays as a table.

use std::ffi::OsString;
use std::fmt;

use serde::Serialize;

use super::statistics::{self, CONFIDENCE, NEGLIGIBLE, Speedup, Verdict};
use super::trial::Sample;
use crate::output::{self, BAD, BOLD, CAUTION, DIM, GOOD, paint};

/// Below this many seconds, starting the process is much of a run.
const SHORT_RUN: f64 = 0.02;

#[derive(Serialize)]
pub struct Report {
    command: Vec<String>,
    #[serde(skip)]
    command_line: String,
    runs: usize,
    warmup: u32,
    verdict: Verdict,
    speedup: f64,
    speedup_low: f64,
    speedup_high: f64,
    confidence: f64,
    glibc: Costs,
    parkline: Costs,
}

#[derive(Serialize)]
struct Costs {
    wall_seconds: Series,
    cpu_seconds: Series,
    user_seconds: Series,
    system_seconds: Series,
    context_switches: Series,
    voluntary_switches: Series,
    involuntary_switches: Series,
}

#[derive(Serialize)]
struct Series {
    mean: f64,
    stddev: f64,
    samples: Vec<f64>,
}

impl Costs {
    fn new(runs: &[Sample]) -> Self {
        let series = |field: fn(&Sample) -> f64| {
            let samples: Vec<_> = runs.iter().map(field).collect();
            let stddev = statistics::standard_deviation(&samples);
            Series { mean: statistics::mean(&samples), stddev, samples }
        };
        Self {
            wall_seconds: series(|run| run.wall),
            cpu_seconds: series(|run| run.user + run.system),
            user_seconds: series(|run| run.user),
            system_seconds: series(|run| run.system),
            context_switches: series(|run| run.voluntary_switches + run.involuntary_switches),
            voluntary_switches: series(|run| run.voluntary_switches),
            involuntary_switches: series(|run| run.involuntary_switches),
        }
    }
}

impl Report {
    pub fn new(command: &[OsString], warmup: u32, glibc: &[Sample], parkline: &[Sample]) -> Self {
        let (runs, glibc, parkline) = (glibc.len(), Costs::new(glibc), Costs::new(parkline));
        let speedup = Speedup::of(&glibc.wall_seconds.samples, &parkline.wall_seconds.samples);
        Self {
            command: command.iter().map(|word| word.to_string_lossy().into_owned()).collect(),
            command_line: output::command_line(command),
            runs,
            warmup,
            verdict: speedup.verdict(),
            speedup: speedup.estimate,
            speedup_low: speedup.low,
            speedup_high: speedup.high,
            confidence: CONFIDENCE,
            glibc,
            parkline,
        }
    }

    fn longer_wall(&self) -> f64 {
        self.glibc.wall_seconds.mean.max(self.parkline.wall_seconds.mean)
    }

    fn write_table(&self, out: &mut fmt::Formatter) -> fmt::Result {
        type Row<'a> = (&'a str, fn(&Costs) -> &Series, &'a dyn Fn(f64) -> String);
        let in_seconds = self.longer_wall() >= 10.0;
        let time = |seconds: f64| {
            if in_seconds { format!("{seconds:.2} s") } else { format!("{:.1} ms", seconds * 1e3) }
        };
        let count = |count: f64| format!("{count:.0}");
        let rows: [Row; 7] = [
            ("Wall time", |side| &side.wall_seconds, &time),
            ("CPU time", |side| &side.cpu_seconds, &time),
            ("  user", |side| &side.user_seconds, &time),
            ("  system", |side| &side.system_seconds, &time),
            ("Context switches", |side| &side.context_switches, &count),
            ("  voluntary", |side| &side.voluntary_switches, &count),
            ("  involuntary", |side| &side.involuntary_switches, &count),
        ];
        let heading = format!("{:16}{:>12}{:13}{:>12}", "", "glibc", "", "parkline");
        writeln!(out, "{}", paint(BOLD, heading))?;
        for (name, series, show) in rows {
            let [glibc, parkline] = [series(&self.glibc), series(&self.parkline)];
            writeln!(
                out,
                "{name:16}{:>12} {}{:>12} {}",
                show(glibc.mean),
                paint(DIM, format_args!("± {:10}", show(glibc.stddev))),
                show(parkline.mean),
                paint(DIM, format_args!("± {}", show(parkline.stddev))),
            )?;
        }
        Ok(())
    }

    fn write_verdict(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (speedup, low, high) = (self.speedup, self.speedup_low, self.speedup_high);
        let percent = CONFIDENCE * 100.0;
        writeln!(
            out,
            "Speed-up: {} ({percent:.0}% confidence interval: {} to {})",
            paint(BOLD, ratio(speedup)),
            ratio(low),
            ratio(high),
        )?;
        let is_narrow = high / low < NEGLIGIBLE.powi(4);
        let (style, word, rest) = match self.verdict {
            Verdict::Faster => (GOOD, "faster", " on parkline."),
            Verdict::Slower => (BAD, "slower", " on parkline."),
            Verdict::Unclear if is_narrow => (CAUTION, "unclear", ". Any difference is small."),
            Verdict::Unclear => {
                (CAUTION, "unclear", ". The runs vary too much to tell; try more --runs.")
            }
        };
        writeln!(out, "Verdict:  {}{rest}", paint(style, word))?;
        if self.longer_wall() < SHORT_RUN {
            writeln!(out, "Runs this short mostly time start-up. Give the program more work.")?;
        }
        Ok(())
    }
}

/// Two noisy runs can give bounds of any size.
fn ratio(value: f64) -> String {
    if value > 1000.0 { "over 1000×".into() } else { format!("{value:.2}×") }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{}", paint(BOLD, &self.command_line))?;
        writeln!(out, "Mean ± standard deviation of {} runs on each side\n", self.runs)?;
        self.write_table(out)?;
        writeln!(out)?;
        self.write_verdict(out)
    }
}
