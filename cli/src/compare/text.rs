//! The report for a terminal, and as Markdown.

use anstyle::Style;

use super::metric::Better;
use super::report::{Costs, Report, Series};
use super::schedule::Stop;
use super::statistics::{CONFIDENCE, NEGLIGIBLE, Speedup, Verdict};
use crate::output::{BAD, BOLD, CAUTION, DIM, GOOD, paint};

const WIDTH: usize = 100;
/// The width of "Speed-up: " and its kin.
const LABEL: usize = 10;

/// A name, and each side's mean, standard deviation and median.
type Row = (&'static str, [[String; 3]; 2]);

fn rows(report: &Report) -> Vec<Row> {
    type Source<'a> = (&'static str, fn(&Costs) -> Option<&Series>, &'a dyn Fn(f64) -> String);
    let in_seconds = report.glibc.wall_seconds.mean.max(report.parkline.wall_seconds.mean) >= 10.0;
    let time = |seconds: f64| {
        if in_seconds { format!("{seconds:.2} s") } else { format!("{:.1} ms", seconds * 1e3) }
    };
    let count = |count: f64| format!("{count:.0}");
    // Four digits of the mean.
    let magnitude = report.glibc.metric.as_ref().map_or(0.0, |it| it.mean.log10().floor());
    let decimals = (3.0 - magnitude).clamp(0.0, 12.0) as usize;
    let figure = |figure: f64| format!("{figure:.decimals$}");
    let [cpu, switches] = match report.server {
        Some(_) => ["Load CPU time", "Load switches"],
        None => ["CPU time", "Context switches"],
    };
    let sources: [Source; 10] = [
        ("Metric", |side| side.metric.as_ref(), &figure),
        ("Wall time", |side| Some(&side.wall_seconds), &time),
        ("Server CPU time", |side| side.server_cpu_seconds.as_ref(), &time),
        ("Server switches", |side| side.server_context_switches.as_ref(), &count),
        (cpu, |side| Some(&side.cpu_seconds), &time),
        ("  user", |side| Some(&side.user_seconds), &time),
        ("  system", |side| Some(&side.system_seconds), &time),
        (switches, |side| Some(&side.context_switches), &count),
        ("  voluntary", |side| Some(&side.voluntary_switches), &count),
        ("  involuntary", |side| Some(&side.involuntary_switches), &count),
    ];
    let rows = sources.into_iter().filter_map(|(name, series, show)| {
        let sides = [series(&report.glibc)?, series(&report.parkline)?];
        Some((name, sides.map(|it| [it.mean, it.stddev, it.median].map(show))))
    });
    rows.collect()
}

/// Two noisy runs can give bounds of any size.
fn ratio(value: f64) -> String {
    if value > 1000.0 { "over 1000×".into() } else { format!("{value:.2}×") }
}

/// The labelled sentences that follow the table. `stress` marks their main words.
fn findings(report: &Report, stress: fn(Style, String) -> String) -> Vec<(&'static str, String)> {
    let interval = |speedup: &Speedup, basis: &str| {
        format!(
            "{}{basis} ({:.0}% confidence interval: {} to {})",
            stress(BOLD, ratio(speedup.estimate)),
            CONFIDENCE * 100.0,
            ratio(speedup.low),
            ratio(speedup.high),
        )
    };
    let basis = report.metric.as_ref().map_or("", |metric| match metric.better {
        Better::Higher => " by the metric, where higher is better",
        Better::Lower => " by the metric, where lower is better",
    });
    let (style, word, rest) = match report.verdict {
        Verdict::Faster => (GOOD, "faster", " on parkline.".into()),
        Verdict::Slower => (BAD, "slower", " on parkline.".into()),
        Verdict::Unclear if report.negligible => {
            let rest = format!(". The sides are within {:.0}%.", (NEGLIGIBLE - 1.0) * 100.0);
            (BOLD, "no difference that matters", rest)
        }
        Verdict::Unclear => {
            let advice = match report.stopped_by {
                _ if report.reason.as_ref().is_some_and(|it| it.rules_out_a_gain()) => "",
                Stop::Runs => "; try more --runs, or leave that option out",
                Stop::Narrow | Stop::Budget => "; try a longer --budget, or a quieter machine",
            };
            (CAUTION, "unclear", format!(". The runs vary too much to tell{advice}."))
        }
    };
    let mut findings = vec![("Speed-up:", interval(&report.speedup, basis))];
    findings.push(("Verdict:", stress(style, word.into()) + &rest));
    findings.extend(report.reason.iter().map(|reason| ("Why:", reason.text.clone())));
    findings.extend(report.warnings.iter().map(|warning| {
        let (first, rest) = warning.split_at(warning.ceil_char_boundary(1));
        ("Warning:", format!("{}{rest}.", first.to_uppercase()))
    }));
    findings
}

fn caption(report: &Report) -> String {
    format!("Mean ± standard deviation, and median, of {} runs on each side", report.runs)
}

pub fn for_terminal(report: &Report) -> String {
    let mut text = paint(BOLD, &report.title) + "\n";
    if let Some(server) = &report.server {
        text += &format!("against {}\n", paint(BOLD, server));
    }
    text += &format!("{}\n\n", caption(report));
    let [glibc, parkline] = ["glibc", "parkline"].map(|it| format!("{it:>11}{:>22}", "median"));
    text += &(paint(BOLD, format_args!("{:16}{glibc}{parkline}", "")) + "\n");
    for (name, sides) in rows(report) {
        let [glibc, parkline] = sides.map(|[mean, deviation, median]| {
            format!("{mean:>11} {}{median:>10}", paint(DIM, format_args!("± {deviation:9}")))
        });
        text += &format!("{name:16}{glibc}{parkline}\n");
    }
    text += "\n";
    for (label, sentence) in findings(report, paint) {
        // Styles would count as width, and the sentences that have them are short.
        let sentence = if sentence.contains('\x1b') { sentence } else { wrap(&sentence) };
        text += &format!("{label:LABEL$}{sentence}\n");
    }
    text
}

fn wrap(sentence: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in sentence.split(' ') {
        match lines.last_mut() {
            Some(line) if LABEL + line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines.join(&format!("\n{:LABEL$}", ""))
}

pub fn markdown(report: &Report) -> String {
    let against = report.server.as_ref().map(|server| format!(" against {}", code(server)));
    let mut text = format!("{}{}\n\n", code(&report.title), against.unwrap_or_default());
    text += &format!("{}:\n\n", caption(report));
    text += "| | glibc | median | parkline | median |\n|---|--:|--:|--:|--:|\n";
    for (name, sides) in rows(report) {
        let [glibc, parkline] =
            sides.map(|[mean, spread, median]| format!("{mean} ± {spread} | {median}"));
        text += &format!("| {} | {glibc} | {parkline} |\n", name.replace("  ", "&emsp;"));
    }
    text += "\n";
    // Until the markup around them is escaped, stressed words are set off by a control character.
    for (label, sentence) in findings(report, |_, words| format!("\0{words}\0")) {
        text += &format!("- {label} {}\n", inert(&sentence).replace('\0', "**"));
    }
    text
}

/// A line as a code span, whatever backticks it holds.
fn code(line: &str) -> String {
    let longest = line.split(|character| character != '`').map(str::len).max().unwrap_or(0);
    let (fence, space) = ("`".repeat(longest + 1), if longest > 0 { " " } else { "" });
    format!("{fence}{space}{line}{space}{fence}")
}

/// A sentence may quote a program's name.
fn inert(sentence: &str) -> String {
    let escape = |it| "\\`*_[]<>&~$".contains(it).then_some('\\').into_iter().chain([it]);
    sentence.chars().flat_map(escape).collect()
}
