//! The report for a terminal. Every name in it is the program's, and so is escaped.

use super::report::{Deadlock, Ending, Inversion, Ranked, Report, Use};
use super::stack::{Frame, Stack};
use crate::launch::Fate;
use crate::output::{BAD, BOLD, CAUTION, DIM, command_line, escape, paint};

/// How many locks get their stacks shown, how many stacks each, and how many frames of those.
const DETAILED_LOCKS: usize = 3;
const STACKS: usize = 2;
const FRAMES: usize = 4;
const IDLE_ROWS: usize = 3;
/// C++ names can fill a screen.
const MAX_NAME: usize = 100;

fn span(nanos: u64) -> String {
    match nanos as f64 {
        nanos @ ..1e6 => format!("{:.1} µs", nanos / 1e3),
        nanos @ ..1e9 => format!("{:.1} ms", nanos / 1e6),
        nanos => format!("{:.2} s", nanos / 1e9),
    }
}

fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

fn frame(frame: &Frame) -> String {
    let position = escape(frame.position());
    let Some(function) = frame.function.as_ref().map(escape) else { return position };
    match function.char_indices().nth(MAX_NAME) {
        Some((cut, _)) => format!("{}… ({position})", &function[..cut]),
        None => format!("{function} ({position})"),
    }
}

fn top_frame(stack: &Stack) -> String {
    stack.own().next().map_or("an unknown place".into(), frame)
}

/// The top frame, and the callers on lines of their own.
fn frames(stack: &Stack, indent: usize) -> String {
    let callers = stack.own().take(FRAMES).skip(1);
    let callers = callers
        .map(|it| format!("{:indent$}{}\n", "", paint(DIM, format_args!("from {}", frame(it)))));
    top_frame(stack) + "\n" + &callers.collect::<String>()
}

fn lock(used: &Use) -> String {
    paint(BOLD, escape(used.lock.label())) + if used.reading { " for reading" } else { "" }
}

pub fn deadlock(deadlock: &Deadlock) -> String {
    let mut text = match (deadlock.is_proven, deadlock.threads.len()) {
        (true, 1) => format!("{} a thread waits for a lock that it holds", paint(BAD, "deadlock:")),
        (true, threads) => {
            format!("{} {threads} threads wait for each other", paint(BAD, "deadlock:"))
        }
        (false, threads) => format!(
            "{} {threads} threads wait for each other, unless another releases one of them",
            paint(CAUTION, "suspected deadlock:"),
        ),
    };
    text = format!("\nparkline: {text}\n");
    for thread in &deadlock.threads {
        let (tid, name, pid) = (thread.tid, escape(&thread.name), thread.pid);
        text += &format!("\n  thread {tid} ({name}) of process {pid}\n");
        for held in &thread.holds {
            let is_semaphore = held.lock.kind == parkline_trace::Kind::Semaphore.into();
            let verb = if is_semaphore { "last took" } else { "holds" };
            text += &format!("    {verb} {}, taken in {}\n", lock(held), top_frame(&held.stack));
        }
        text += &format!("    wants {} in {}", lock(&thread.wants), frames(&thread.wants.stack, 6));
    }
    text
}

fn inversion(inversion: &Inversion) -> String {
    let mut text = format!("\n{} these lock orders could deadlock\n", paint(CAUTION, "warning:"));
    for step in &inversion.steps {
        let (held, took) = (&step.held, &step.took);
        text += &format!(
            "  thread {} held {}, taken in {}\n",
            step.tid,
            lock(held),
            top_frame(&held.stack)
        );
        text += &format!("    and took {} in {}", lock(took), frames(&took.stack, 6));
    }
    text
}

fn title(ranked: &Ranked, report: &Report) -> String {
    let mut title = escape(ranked.lock.label());
    if let (None, Some(waiter)) = (&ranked.lock.name, ranked.waiters.first()) {
        title += &format!(" in {}", top_frame(&waiter.stack));
    }
    if report.processes > 1 {
        title += &format!(", process {}", ranked.lock.pid);
    }
    title
}

fn table(rows: &[Ranked], limit: usize, report: &Report) -> String {
    let heading = format!("{:>3} {:>10} {:>9} {:>10}  object", "#", "waited", "waits", "worst");
    let mut text = paint(BOLD, heading) + "\n";
    for (rank, row) in (1..).zip(rows.iter().take(limit)) {
        let (total, waits, worst) =
            (span(row.times.wait_ns), row.times.waits, span(row.times.worst_ns));
        text += &format!("{rank:>3} {total:>10} {waits:>9} {worst:>10}  {}", title(row, report));
        if row.unfinished_waits > 0 {
            text += &format!(" ({} still waiting)", row.unfinished_waits);
        }
        text += "\n";
    }
    if let Some(rest @ [_, ..]) = rows.get(limit..) {
        let total = rest.iter().fold(0u64, |sum, row| sum.saturating_add(row.times.wait_ns));
        text += &format!("    {:>10} in {} more\n", span(total), rest.len());
    }
    text
}

fn details(rank: usize, ranked: &Ranked) -> String {
    const INDENT: usize = 16;
    let mut text =
        format!("\n{}\n", paint(BOLD, format_args!("#{rank} {}", escape(ranked.lock.label()))));
    let more = |all: usize| match all.saturating_sub(STACKS) {
        0 => String::new(),
        rest => format!("{:14}and {}\n", "", count(rest as u64, "more stack", "more stacks")),
    };
    for waiter in ranked.waiters.iter().take(STACKS) {
        let (total, waits) =
            (span(waiter.times.wait_ns), count(waiter.times.waits, "wait", "waits"));
        text += &format!("  {total:>10}  {waits} in {}", frames(&waiter.stack, INDENT));
    }
    text += &more(ranked.waiters.len());
    for holder in ranked.holders.iter().take(STACKS) {
        let (taken, released) = (top_frame(&holder.taken_at), frames(&holder.stack, INDENT));
        let story = match (holder.taken_at.is_empty(), holder.released) {
            (true, _) => format!("ended by {released}"),
            (false, true) => format!("held from {taken} to {released}"),
            (false, false) => format!("held from {taken}, and not released\n"),
        };
        text += &format!("  {:>10}  {story}", span(holder.wait_ns));
    }
    text + &more(ranked.holders.len())
}

fn losses(report: &Report) -> String {
    let dropped = &report.dropped;
    let parts = [
        (dropped.threads, "thread", "threads"),
        (dropped.waits, "wait", "waits"),
        (dropped.stacks, "stack", "stacks"),
        (dropped.holds, "hold", "holds"),
        (dropped.lock_orders, "lock order", "lock orders"),
    ];
    let parts = parts.into_iter().filter(|(number, ..)| *number > 0);
    let parts: Vec<_> = parts.map(|(number, one, many)| count(number, one, many)).collect();
    match parts.is_empty() {
        true => String::new(),
        false => format!(
            "\n{} dropped for lack of room: {}\n",
            paint(CAUTION, "warning:"),
            parts.join(", ")
        ),
    }
}

pub fn summary(report: &Report, top: usize) -> String {
    let ending = match report.ending {
        Ending::Exit { status } => Fate::Exit(status).to_string(),
        Ending::Signal { signal } => Fate::Signal(signal).to_string(),
        Ending::Deadlock => "was ended because of the deadlock".into(),
        Ending::Duration => "is still running".into(),
    };
    let (program, elapsed) = (command_line(&report.command[..1]), span(report.elapsed_ns));
    let processes = count(report.processes.into(), "process", "processes");
    let mut text = format!("\nparkline: {program} {ending} after {elapsed} ({processes})\n\n");
    text += &match (report.processes, report.locks.is_empty()) {
        (0, _) => {
            "Nothing was recorded. The program needs /proc, and the preload library that was \
                   built with this command.\n"
                .into()
        }
        (_, true) => "No thread waited for a mutex, rwlock or semaphore.\n".into(),
        (_, false) => table(&report.locks, top, report),
    };
    for (rank, ranked) in (1..).zip(report.locks.iter().take(DETAILED_LOCKS.min(top))) {
        text += &details(rank, ranked);
    }
    if !report.condvars.is_empty() {
        text += "\nIdle on condition variables (not contention):\n";
        text += &table(&report.condvars, IDLE_ROWS.min(top), report);
    }
    match report.lock_order_warnings.as_deref() {
        Some([]) => text += "\nNo locks were taken in conflicting orders.\n",
        warnings => text.extend(warnings.into_iter().flatten().map(inversion)),
    }
    text + &losses(report)
}
