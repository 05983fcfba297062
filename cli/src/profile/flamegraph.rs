//! The report as a flame graph: each lock carries the stacks that waited, and those that held it.

use inferno::flamegraph::{self, Options};

use super::report::Report;
use super::stack::{Frame, Stack};
use crate::output::{command_line, escape};

/// A name as one frame of a folded stack, and as valid XML text.
fn fold(name: &str) -> String {
    escape(name).replace(';', ",").replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

fn label(frame: &Frame) -> String {
    match frame.line.and(frame.function.as_ref()) {
        Some(function) => format!("{function} ({})", frame.position()),
        None => frame.label(),
    }
}

pub fn draw(report: &Report) -> anyhow::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for ranked in &report.locks {
        let mut add = |side: &str, stack: &Stack, top: Option<String>, nanos: u64| {
            let frames: Vec<_> = stack.own().map(label).collect();
            let names = frames.into_iter().rev().chain(top);
            let names = [side.into(), ranked.lock.label()].into_iter().chain(names);
            let path = names.map(|name| fold(&name)).collect::<Vec<_>>().join(";");
            // inferno would take a last word that is a number for a second count.
            let is_number = |word: &str| word.parse::<f64>().is_ok();
            let end = if path.rsplit(' ').next().is_some_and(is_number) { "_" } else { "" };
            lines.push(format!("{path}{end} {}", nanos.div_ceil(1000)));
        };
        for waiter in &ranked.waiters {
            add("who waited", &waiter.stack, None, waiter.times.wait_ns);
        }
        for holder in &ranked.holders {
            let taken = holder.taken_at.own().next().map(|it| format!("held from {}", label(it)));
            add("whom they waited for", &holder.stack, taken, holder.wait_ns);
        }
    }
    let mut options = Options::default();
    options.title = "Time spent waiting for locks".into();
    options.subtitle = Some(fold(&command_line(&report.command)));
    options.count_name = "µs".into();
    options.hash = true;
    options.text_truncate_direction = flamegraph::TextTruncateDirection::Right;
    if lines.is_empty() {
        lines.push("No thread waited for a mutex, rwlock or semaphore 1".into());
        options.factor = 0.0;
    }
    let mut picture = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut picture)?;
    Ok(picture)
}
