//! The report as a flame graph: each lock carries the stacks that waited, and those that held it.

use inferno::flamegraph::{self, Options};

use super::report::{CallSite, Report};
use super::stack::{Frame, Stack};
use super::text::{holding, span, title};
use super::wrappers::without_arguments;
use crate::output::{command_line, escape};

/// With the other notes, a longer command would run off the page.
const MAX_COMMAND: usize = 45;

/// A name as one frame of a folded stack, and as valid XML text.
fn fold(name: &str) -> String {
    escape(name).replace(';', ",").replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

fn label(frame: &Frame) -> String {
    let function = frame.function.as_deref().map(without_arguments).filter(|it| !it.is_empty());
    match (function, frame.line) {
        (Some(function), Some(_)) => format!("{function} ({})", frame.position()),
        (Some(function), None) => function,
        (None, _) => frame.label(),
    }
}

/// Idle threads would fill the picture, so they are drawn only if `is_whole` or if nothing else is.
fn drawn(report: &Report, is_whole: bool) -> &[CallSite] {
    let (contended, _) = report.contended_and_idle();
    if is_whole || contended.is_empty() { &report.sites } else { contended }
}

/// A line for each stack, with its microseconds.
pub fn folded(report: &Report, is_whole: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for site @ CallSite { waits, .. } in drawn(report, is_whole) {
        let name = title(site, &label);
        let mut add = |side: &str, stack: &Stack, top: Option<String>, nanos: u64| {
            let frames: Vec<_> = stack.own().map(label).collect();
            let names = frames.into_iter().rev().chain(top);
            let names = [side.into(), name.clone()].into_iter().chain(names);
            let path = names.map(|name| fold(&name)).collect::<Vec<_>>().join(";");
            // inferno would take a last word that is a number for a second count.
            let is_number = |word: &str| word.parse::<f64>().is_ok();
            let end = if path.rsplit(' ').next().is_some_and(is_number) { "_" } else { "" };
            lines.push(format!("{path}{end} {}", nanos.div_ceil(1000)));
        };
        for waiter in &waits.waiters {
            let side = if waits.contended { "who waited" } else { "who was idle" };
            add(side, &waiter.stack, None, waiter.times.wait_ns);
        }
        for holder in waits.holders.iter().filter(|_| waits.contended) {
            let taken = holder.taken_at.own().next().filter(|_| !holder.taken_at.is_all_wrappers());
            let taken = taken.map(|it| format!("held from {}", label(it)));
            let taken = taken.or(holder.thread.as_ref().map(holding));
            add("whom they waited for", &holder.stack, taken, holder.wait_ns);
        }
    }
    lines
}

pub fn draw(report: &Report, is_whole: bool) -> anyhow::Result<Vec<u8>> {
    let (mut lines, (contended, _)) = (folded(report, is_whole), report.contended_and_idle());
    let mut options = Options::default();
    let title = match contended {
        [] => "No contention was seen",
        _ => "Time spent waiting for locks",
    };
    options.title = format!("{title}{}", if report.sampled { " (sampled)" } else { "" });
    let mut notes = vec![command_line(&report.command).chars().take(MAX_COMMAND).collect()];
    if drawn(report, is_whole).len() < report.sites.len() {
        let total = report.totals.posix_idle_ns.saturating_add(report.totals.futex_idle_ns);
        notes.push(format!("{} of idle time is left out", span(total)));
    }
    if !report.unseen.is_empty() {
        notes.push("some waits could not be seen".into());
    }
    options.subtitle = Some(fold(&notes.join(" — ")));
    options.count_name = "µs".into();
    options.hash = true;
    // The locks come first on the page, however deep the stacks are.
    options.direction = flamegraph::Direction::Inverted;
    options.text_truncate_direction = flamegraph::TextTruncateDirection::Right;
    if lines.is_empty() {
        lines.push("No wait was recorded 1".into());
        options.factor = 0.0;
    }
    let mut picture = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut picture)?;
    Ok(picture)
}
