//! The report for a terminal. Every name in it is the program's, and so is escaped.

use super::report::{
    Activity, Blind, BlockedTime, CallSite, Cause, Deadlock, Ending, HolderState, HoldingThread,
    Inversion, Kind, Library, Report, ThreadShare, Times, Unseen, Use, Waits,
};
use super::stack::{Frame, Stack};
use super::wrappers::without_arguments;
use crate::launch::Fate;
use crate::output::{BAD, BOLD, CAUTION, DIM, command_line, escape, paint};

/// How many entries get their stacks shown, and how many stacks each.
const DETAILED: usize = 3;
const STACKS: usize = 2;
pub const USUAL_TOP: usize = 10;
const IDLE_ROWS: usize = 3;
const THREAD_NAMES: usize = 3;
const UNSEEN_LINES: usize = 8;
/// Contention below this share of the run's length is called slight.
const SLIGHT: f64 = 0.01;
/// C++ names can fill a screen.
const MAX_NAME: usize = 100;

/// How much is shown.
#[derive(Clone, Copy)]
pub struct View {
    /// How many entries the table lists. `None` lists every entry with every stack.
    pub top: Option<usize>,
    /// How many frames of each stack.
    pub depth: usize,
}

impl View {
    fn limit(self, usual: usize) -> usize {
        self.top.map_or(usize::MAX, |_| usual)
    }
}

pub fn span(nanos: u64) -> String {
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
    let Some(mut function) = frame.function.as_ref().map(escape) else { return position };
    if function.len() > MAX_NAME / 2
        && let short = without_arguments(&function)
        && !short.is_empty()
    {
        function = short;
    }
    match function.char_indices().nth(MAX_NAME) {
        Some((cut, _)) => format!("{}… ({position})", &function[..cut]),
        None => format!("{function} ({position})"),
    }
}

fn top_frame(stack: &Stack) -> String {
    stack.own().next().map_or("an unknown place".into(), frame)
}

/// The top frame, and the callers on lines of their own.
fn frames(stack: &Stack, indent: usize, view: View) -> String {
    let callers = stack.own().take(view.depth).skip(1);
    let callers = callers
        .map(|it| format!("{:indent$}{}\n", "", paint(DIM, format_args!("from {}", frame(it)))));
    top_frame(stack) + "\n" + &callers.collect::<String>()
}

fn lock(used: &Use) -> String {
    paint(BOLD, escape(used.lock.label())) + if used.reading { " for reading" } else { "" }
}

/// A sample cannot tell where a lock was taken.
fn taken(held: &Use) -> String {
    match held.stack.is_all_wrappers() {
        true => lock(held),
        false => format!("{}, taken in {}", lock(held), top_frame(&held.stack)),
    }
}

fn thread_label(tid: u32, name: &str) -> String {
    if name.is_empty() {
        format!("thread {tid}")
    } else {
        format!("thread {tid} ({})", escape(name))
    }
}

/// A sampled holder and, if it has no stack, why not.
pub fn holding(thread: &HoldingThread) -> String {
    let state = match thread.state {
        HolderState::Running => ", which was running",
        HolderState::Blocked => "",
        HolderState::Exited => ", which has exited",
        HolderState::OtherProcess => " of another process",
    };
    format!("held by {}{state}", thread_label(thread.tid, &thread.name))
}

pub fn deadlock(deadlock: &Deadlock, view: View) -> String {
    let story = match (deadlock.cause, deadlock.threads.len()) {
        (Cause::Cycle, 1) => "a thread waits for a lock that it holds".into(),
        (Cause::Cycle, threads) => format!("{threads} threads wait for each other"),
        (Cause::HolderExited, _) => "a lock's holder has exited".into(),
        (Cause::AllWaiting, _) => "every thread of a process waits without a deadline".into(),
    };
    let doubt = match deadlock.cause {
        Cause::AllWaiting => "only a signal can wake one",
        _ => "another thread may yet release it",
    };
    let mut text = match deadlock.is_proven {
        true => format!("\nparkline: {} {story}\n", paint(BAD, "deadlock:")),
        false => {
            format!("\nparkline: {} {story}; {doubt}\n", paint(CAUTION, "suspected deadlock:"))
        }
    };
    if let Some(holder) = &deadlock.exited_holder {
        text +=
            &format!("\n  {} of process {}\n", thread_label(holder.tid, &holder.name), holder.pid);
        text += &format!("    exited holding {}\n", taken(&holder.held));
    }
    for thread in &deadlock.threads {
        let (tid, name, pid) = (thread.tid, escape(&thread.name), thread.pid);
        text += &format!("\n  thread {tid} ({name}) of process {pid}\n");
        for held in &thread.holds {
            let is_semaphore = held.lock.kind == parkline_trace::Kind::Semaphore.into();
            let verb = if is_semaphore { "last took" } else { "holds" };
            text += &format!("    {verb} {}\n", taken(held));
        }
        let is_join = thread.wants.lock.kind == parkline_trace::Kind::Thread.into();
        let (verb, stack) = (if is_join { "joins" } else { "wants" }, &thread.wants.stack);
        text += &format!("    {verb} {} in {}", lock(&thread.wants), frames(stack, 6, view));
    }
    text
}

fn inversion(inversion: &Inversion, view: View) -> String {
    let mut text = format!("\n{} these lock orders could deadlock\n", paint(CAUTION, "warning:"));
    for step in &inversion.steps {
        let (held, took) = (&step.held, &step.took);
        text += &format!(
            "  thread {} held {}, taken in {}\n",
            step.tid,
            lock(held),
            top_frame(&held.stack)
        );
        text += &format!("    and took {} in {}", lock(took), frames(&took.stack, 6, view));
    }
    text
}

/// An entry's objects and, unless their name is enough, where they are waited for.
pub fn title(site: &CallSite, describe: &dyn Fn(&Frame) -> String) -> String {
    let mut title = escape(site.label());
    if let Some(place) = site.site.as_ref().filter(|_| !site.is_named()) {
        title += &format!(" in {}", describe(place));
        let mut names = site.waits.waiters[0].stack.own().flat_map(|it| &it.function);
        if let (None, Some(caller)) = (&place.function, names.next()) {
            title += &format!(" under {}", escape(without_arguments(caller)));
        }
    }
    title
}

/// The names that `name` gives to the waiting threads, each with how many different ids had it.
fn tally<'a>(
    waits: &'a Waits,
    name: impl Fn(&'a ThreadShare) -> (&'a str, u32),
    describe: impl Fn(&str, &[u32]) -> String,
) -> String {
    let mut names = Vec::<(&str, Vec<u32>)>::new();
    let mut others = 0;
    let mut seen = std::collections::HashSet::new();
    for (name, id) in waits.threads.iter().map(name).filter(|(_, id)| seen.insert(*id)) {
        match names.iter().position(|(known, _)| *known == name) {
            Some(place) => names[place].1.push(id),
            None if names.len() < THREAD_NAMES => names.push((name, vec![id])),
            None => others += 1,
        }
    }
    let names = names.iter().map(|(name, ids)| describe(&escape(name), ids));
    names.chain((others > 0).then(|| format!("{others} more"))).collect::<Vec<_>>().join(", ")
}

fn processes(waits: &Waits) -> String {
    tally(
        waits,
        |it| (&it.process, it.pid),
        |name, pids| match pids {
            [pid] => format!("{name} (process {pid})"),
            _ => format!("{name} ({} processes)", pids.len()),
        },
    )
}

fn threads(waits: &Waits) -> String {
    tally(
        waits,
        |it| (&it.name, it.tid),
        |name, tids| match tids.len() {
            1 => name.into(),
            count => format!("{name} ×{count}"),
        },
    )
}

fn total(sites: &[CallSite]) -> u64 {
    sites.iter().fold(0, |sum, site| sum.saturating_add(site.waits.times.wait_ns))
}

/// `first` is the rank of the first row.
fn table(rows: &[CallSite], first: usize, limit: usize, report: &Report) -> String {
    let line = |[rank, total, waits, median, p99, worst, object]: [&str; 7]| {
        format!("{rank:>3} {total:>9} {waits:>8} {median:>9} {p99:>9} {worst:>9}  {object}")
    };
    let heading = line(["#", "waited", "waits", "median", "p99", "worst", "object"]);
    let mut text = paint(BOLD, heading) + "\n";
    // A sampled report says so once, for all of it.
    let is_marked = |row: &CallSite| row.waits.estimated && !report.sampled;
    for (rank, row @ CallSite { waits, .. }) in (first..).zip(rows.iter().take(limit)) {
        let mut object = title(row, &frame);
        if report.processes > 1 && !waits.threads.is_empty() {
            object += &format!(", {}", processes(waits));
        }
        if waits.unfinished_waits > 0 {
            object += &format!(" ({} still waiting)", waits.unfinished_waits);
        }
        let [total, median, p99, worst] =
            [Some(waits.times.wait_ns), waits.median_ns, waits.p99_ns, Some(waits.times.worst_ns)]
                .map(|nanos| nanos.map_or("-".into(), span));
        let mark = if is_marked(row) { "~" } else { "" };
        let (rank, count) = (rank.to_string(), format!("{mark}{}", waits.times.waits));
        text += &(line([&rank, &total, &count, &median, &p99, &worst, &object]) + "\n");
    }
    if let Some(rest @ [_, ..]) = rows.get(limit..) {
        text += &format!("    {:>9} in {} more\n", span(total(rest)), rest.len());
    }
    if rows.iter().take(limit).any(is_marked) {
        text +=
            &(paint(DIM, "    ~ Some or all of these waits are estimated from a sample.") + "\n");
    }
    text
}

fn details(rank: usize, site: &CallSite, stacks: usize, view: View) -> String {
    const INDENT: usize = 16;
    let waits = &site.waits;
    let mut text = format!("\n{}", paint(BOLD, format_args!("#{rank} {}", escape(site.label()))));
    if !waits.threads.is_empty() {
        text += &format!(", waited for by {}", threads(waits));
    }
    text += "\n";
    let more = |all: usize| match all.saturating_sub(stacks) {
        0 => String::new(),
        rest => format!("{:14}and {}\n", "", count(rest as u64, "more stack", "more stacks")),
    };
    let waiters = alike(&waits.waiters, |it| (shown(&it.stack, view), it.times));
    for (waiter, times) in waiters.iter().take(stacks) {
        let (total, waits) = (span(times.wait_ns), count(times.waits, "wait", "waits"));
        text += &format!("  {total:>10}  {waits} in {}", frames(&waiter.stack, INDENT, view));
    }
    text += &more(waiters.len());
    if site.lock.kind == Kind::RETRY_LOOP {
        text += &format!(
            "{:14}They nanosleep and try again. Look for a long hold of what they want.\n",
            ""
        );
    }
    if !waits.contended && view.top.is_some() {
        return text;
    }
    let holders = alike(&waits.holders, |it| {
        let thread = it.thread.iter().map(holding).collect();
        let places = [thread, shown(&it.taken_at, view), shown(&it.stack, view)].concat();
        (places, Times { wait_ns: it.wait_ns, ..Times::default() })
    });
    for (holder, times) in holders.iter().take(stacks) {
        let (taken, released) = (top_frame(&holder.taken_at), frames(&holder.stack, INDENT, view));
        let story = match (holder.taken_at.is_empty(), holder.released) {
            _ if let Some(thread) = &holder.thread => match holder.stack.is_empty() {
                true => holding(thread) + "\n",
                false => format!("{} in {released}", holding(thread)),
            },
            (true, true) if waits.contended => format!("held until {released}"),
            (true, true) => format!("ended by {released}"),
            (true, false) => format!("held by a thread in {released}"),
            (false, true) if holder.taken_at.is_all_wrappers() => format!("held until {released}"),
            (false, true) => format!("held from {taken} to {released}"),
            (false, false) => format!("held from {taken}, and not released\n"),
        };
        text += &format!("  {:>10}  {story}", span(times.wait_ns));
    }
    text + &more(holders.len())
}

/// The part of a stack that is shown.
fn shown(stack: &Stack, view: View) -> Vec<String> {
    stack.own().take(view.depth).map(Frame::position).collect()
}

/// One of each set of items that would look the same, with their times, the longest first.
fn alike<T>(items: &[T], look: impl Fn(&T) -> (Vec<String>, Times)) -> Vec<(&T, Times)> {
    let mut sets = std::collections::BTreeMap::new();
    for item in items {
        let (look, times) = look(item);
        let (_, sum) = sets.entry(look).or_insert((item, Times::default()));
        *sum = sum.plus(times);
    }
    let mut sets: Vec<_> = sets.into_values().collect();
    sets.sort_by_key(|(_, times)| std::cmp::Reverse(times.wait_ns));
    sets
}

fn unseen(unseen: &Unseen) -> String {
    let (name, pid) = (escape(&unseen.name), unseen.pid);
    let who = match unseen.processes {
        1 => format!("{name} (process {pid})"),
        count => format!("{name} ({count} processes)"),
    };
    let story = match &unseen.reason {
        Blind::StillRunning => format!(
            "is still running, unrecorded from here on. --duration records for longer, and --pid {pid} looks at it now."
        ),
        Blind::Crashed { signal } => {
            format!("{}, so its work was cut short.", Fate::Signal(*signal))
        }
        Blind::NotRecorded => {
            "ran without the recorder: it lost LD_PRELOAD or PARKLINE_PROFILE, or cannot load it."
                .into()
        }
        Blind::Unreadable => "could not be read; try sudo.".into(),
        Blind::Runtime { runtime, advice } => format!("uses {runtime}. {advice}"),
        Blind::Go => {
            "is a Go program, whose goroutines wait inside its runtime. Go's own mutex and \
                      block profiles show those waits."
                .into()
        }
        Blind::Openmp => {
            "uses OpenMP, whose locks and barriers spin or call the kernel directly.".into()
        }
        Blind::DirectFutex { module } => format!(
            "slept for about {} on futexes that {} uses directly. --pid shows their stacks.",
            span(unseen.wait_ns.unwrap_or(0)),
            if module.is_empty() { "its code".into() } else { escape(module) },
        ),
    };
    format!("  {who} {story}\n")
}

fn blocked(all: &[BlockedTime], view: View) -> String {
    let parts = all.iter().map(|it| {
        let what = match it.kind {
            Activity::Sleep => "asleep",
            Activity::Input => "for input or events",
            Activity::Output => "for output",
            Activity::Disk => "for the disk",
            Activity::Child => "for children",
            Activity::Signal => "for signals",
            Activity::Other => "in other calls",
        };
        format!("{} {what}", span(it.wait_ns))
    });
    let mut text =
        format!("\nThreads were also blocked for about {}.\n", Vec::from_iter(parts).join(", "));
    if let Some(sleep) = shared_sleep(all) {
        let place = frames(&sleep.stack, 4, view);
        text += &format!(
            "  A sleep before a retry is contention too. {} threads slept in {place}",
            sleep.threads
        );
    }
    text
}

fn shared_sleep(all: &[BlockedTime]) -> Option<&BlockedTime> {
    all.iter().find(|it| it.kind == Activity::Sleep && it.threads > 1)
}

/// What the report may say of contention as a whole.
fn verdict(report: &Report, contended: &[CallSite]) -> String {
    let is_partial = !report.unseen.is_empty()
        || report.dropped.threads + report.dropped.waits > 0
        || shared_sleep(&report.blocked).is_some();
    let (waited, share) = (total(contended), total(contended) as f64 / report.elapsed_ns as f64);
    match contended {
        _ if report.processes == 0 => {
            "Nothing was recorded. The program needs /proc, and the recorder \
                                       library that was built with this command."
                .into()
        }
        [] if is_partial => {
            "The recorded waits show no contention, but they are not all; see below.".into()
        }
        [] if report.sampled => "No sample found a thread contending for a lock.".into(),
        [] if report.sites.is_empty() => {
            "No thread waited for a POSIX lock, or on a futex through libc.".into()
        }
        [] => "No contention was seen: threads waited only for work or for events.".into(),
        _ if share < SLIGHT && is_partial => {
            format!(
                "The recorded waits show {} of contention, but they are not all; see below.",
                span(waited)
            )
        }
        _ if share < SLIGHT => {
            format!("Contention is slight: {} in all, which is under 1% of the run.", span(waited))
        }
        _ => format!("Contention: threads waited {} in all for their turn.", span(waited)),
    }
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

pub fn summary(report: &Report, view: View) -> String {
    let ending = match report.ending {
        Ending::Exit { status } => Fate::Exit(status).to_string(),
        Ending::Signal { signal } => Fate::Signal(signal).to_string(),
        Ending::Gone => "has exited".into(),
        Ending::Deadlock if report.sampled => "was found deadlocked".into(),
        Ending::Deadlock => "was ended because of the deadlock".into(),
        Ending::Duration => "is still running".into(),
    };
    let (program, elapsed) = (command_line(&report.command[..1]), span(report.elapsed_ns));
    let processes = count(report.processes.into(), "process", "processes");
    let method = report
        .samples
        .map(|it| format!(", sampled {}", count(it, "time", "times")))
        .unwrap_or_default();
    let library = if report.library == Library::Parkline { "parkline" } else { "glibc" };
    let mut text = format!(
        "\nparkline: {program} {ending} after {elapsed} ({processes}{method}), on {library}'s locks\n\n"
    );
    let (contended, idle) = report.contended_and_idle();
    let top = view.top.unwrap_or(usize::MAX);
    text += &(verdict(report, contended) + "\n");
    if !contended.is_empty() {
        text += &format!("\n{}", table(contended, 1, top, report));
    }
    for (rank, site) in (1..).zip(contended.iter().take(view.limit(DETAILED).min(top))) {
        text += &details(rank, site, view.limit(STACKS), view);
    }
    if !idle.is_empty() {
        // Asking for more rows than usual asks for them here too.
        let rows = if top > USUAL_TOP { top } else { IDLE_ROWS.min(top) };
        let first = contended.len().min(top) + 1;
        text += "\nIdle, waiting for work or for an event:\n\n";
        text += &table(idle, first, rows, report);
        for (rank, site) in (first..).zip(idle.iter().take(view.limit(DETAILED).min(rows))) {
            text += &details(rank, site, view.limit(1), view);
        }
    }
    if !report.blocked.is_empty() {
        text += &blocked(&report.blocked, view);
    }
    if !report.unseen.is_empty() {
        text += &format!("\n{}\n", paint(CAUTION, "Not seen:"));
        text.extend(report.unseen.iter().take(view.limit(UNSEEN_LINES)).map(unseen));
        if let rest @ 1.. = report.unseen.len().saturating_sub(view.limit(UNSEEN_LINES)) {
            text += &format!("  and {rest} more\n");
        }
    }
    match report.lock_order_warnings.as_deref() {
        Some([]) => text += "\nNo locks were taken in conflicting orders.\n",
        warnings => text.extend(warnings.into_iter().flatten().map(|it| inversion(it, view))),
    }
    text.extend(
        report.hints.iter().filter(|_| !report.sites.is_empty()).map(|it| format!("\n{it}\n")),
    );
    text + &losses(report)
}
