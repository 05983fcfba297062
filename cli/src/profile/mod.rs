//! `parkline profile`: run a program, watch its locks from outside, and report.

mod attach;
mod census;
mod code;
mod cycles;
mod deadlock;
mod destination;
mod diagnosis;
mod flamegraph;
mod json;
mod module;
mod order;
mod perf_map;
mod ranking;
mod recording;
mod report;
mod runtimes;
mod sighting;
mod stack;
mod survey;
mod symbols;
mod tallies;
mod text;
mod watch;
mod wrappers;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};

use crate::launch::{self, Child, ExitWatch, Fate, Program};
use crate::preload::{self, Preload};
use crate::{output, reach};
pub use destination::Destination;
use recording::Recording;
use report::{Ending, Library, Report};
pub use survey::{Survey, Waiting, survey};
use text::View;
use watch::{News, Watcher};

/// The exit status after a proven deadlock.
const DEADLOCKED: u8 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  parkline profile -- ./server --self-test
  parkline profile --flamegraph waits.svg --export-json waits.json -- pigz -k big.tar
  parkline profile --duration 30 -- ./server     # report after 30 s; the server goes on
  parkline profile --lock-order -- ./tests       # also find deadlocks that did not happen
  parkline profile --pid 1234                    # look at a process that is slow, or hangs

Exit status:
  The program's own, or 3 after a deadlock
  With --pid: 0, or 3 if it is deadlocked";

/// Show which locks a program waits for, and explain a deadlock
///
/// Runs an unmodified program, and the programs that it starts, on the locks that it would have had. When it ends,
/// for whatever reason, standard error gets its locks ranked by the time that threads waited for
/// them, with the stacks of the waiters and of the holders. Idle threads are listed apart, and so is
/// whatever could not be seen.
///
/// A deadlock is reported within two seconds. Its process is killed once none of its threads can run.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Also write the report as JSON
    #[arg(long, value_name = "FILE")]
    export_json: Option<PathBuf>,
    /// Also draw the waits as a flame graph
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,
    /// Also write the flame graph's folded stacks, in microseconds, for other viewers
    #[arg(long, value_name = "FILE")]
    folded: Option<PathBuf>,
    /// Report after this long (30, 5s, 2m, 1h), and let the program run on unrecorded
    #[arg(long, value_name = "TIME", value_parser = crate::duration::parse_positive)]
    duration: Option<Duration>,
    /// Sample this running process and its descendants instead, for 10 s unless --duration is given
    #[arg(long, conflicts_with_all = ["command", "glibc", "parkline", "lock_order"])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: Option<u32>,
    /// Run the program on glibc's locks, even if LD_PRELOAD names parkline's
    #[arg(long)]
    glibc: bool,
    /// Run the program on parkline's locks
    #[arg(long, conflicts_with = "glibc")]
    parkline: bool,
    /// Warn of locks that are taken in opposite orders, even if nothing hangs
    #[arg(long)]
    lock_order: bool,
    /// Report a deadlock, but end nothing and keep the program's exit status
    #[arg(long)]
    keep_running: bool,
    /// End the whole program at a deadlock, even if some of its threads can still run
    #[arg(long, conflicts_with_all = ["keep_running", "pid"])]
    kill_on_deadlock: bool,
    /// How many entries the table lists
    #[arg(long, value_name = "N", default_value_t = text::USUAL_TOP as u32, value_parser = clap::value_parser!(u32).range(1..))]
    top: u32,
    /// How many frames of each stack are shown
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    depth: u32,
    /// Leave nothing out of the table, the JSON and the flame graph
    #[arg(long, conflicts_with = "top")]
    all: bool,
    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    fn view(&self) -> View {
        View { top: (!self.all).then_some(self.top as usize), depth: self.depth as usize }
    }
}

/// Where the report goes.
struct Outputs<'a> {
    view: View,
    json: Option<Destination<'a>>,
    picture: Option<Destination<'a>>,
    folded: Option<Destination<'a>>,
}

impl<'a> Outputs<'a> {
    fn open(args: &'a Args) -> anyhow::Result<Self> {
        let json = args.export_json.as_deref().map(Destination::open).transpose()?;
        let picture = args.flamegraph.as_deref().map(Destination::open).transpose()?;
        let folded = args.folded.as_deref().map(Destination::open).transpose()?;
        Ok(Self { view: args.view(), json, picture, folded })
    }

    /// False if a file could not be written. The program may run on for long, so that is told now.
    fn publish(self, report: &Report) -> bool {
        let Self { view, json, picture, folded } = self;
        let lines =
            || flamegraph::folded(report, view.top.is_none()).into_iter().map(|it| it + "\n");
        output::eprint(text::summary(report, view));
        let saved = [
            json.map_or(Ok(()), |file| file.save(json::render(report, view.top))),
            picture.map_or(Ok(()), |file| file.save(flamegraph::draw(report, view.top.is_none()))),
            folded.map_or(Ok(()), |file| file.save(Ok(lines().collect::<String>().into()))),
        ];
        let failures = saved.into_iter().filter_map(Result::err);
        failures.map(|error| output::error(format_args!("{error:#}"))).count() == 0
    }
}

pub fn execute(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(pid) = args.pid {
        return attach::execute(&args, pid);
    }
    let program = Program::resolve(&args.command)?;
    reach::require(&program)?;
    let mut command = program.command();
    let is_inherited = !args.glibc && preload::is_inherited();
    match (args.parkline, is_inherited) {
        (true, _) => Preload::find()?.add_to(&mut command),
        (_, true) => preload::keep_in(&mut command),
        _ => preload::remove_from(&mut command),
    }
    let library = if args.parkline || is_inherited { Library::Parkline } else { Library::Glibc };
    let _witness = launch::Witnessed::begin();
    preload::add_recorder(&mut command)?;
    let recording = Recording::new(args.lock_order).context("cannot make room for the records")?;
    recording.offer_to(&mut command);
    let outputs = Outputs::open(&args)?;

    let started = Instant::now();
    let mut child = program.spawn(command)?;
    let mut watcher = Watcher::new(&recording);
    let ending = watch(&args, &mut child, &mut watcher, started)?;
    let is_reaped = child.try_wait()?.is_some();
    let outlived = is_reaped && ending != Ending::Deadlock;
    let report = watcher.finish(&args.command, ending, started.elapsed(), outlived);
    let report = Report { library, ..report };
    if ending == Ending::Deadlock {
        recording.kill_participants((!is_reaped).then(|| child.id()));
    }
    let has_failed = !outputs.publish(&report);
    let status = child.wait()?.status;
    Ok(match ending {
        Ending::Deadlock => DEADLOCKED.into(),
        _ if !report.deadlocks.is_empty() && !args.keep_running && status.code().is_some() => {
            DEADLOCKED.into()
        }
        _ if has_failed => launch::FAILED.into(),
        _ => launch::pass_on(status),
    })
}

/// Returns when it is time to report.
fn watch(
    args: &Args,
    child: &mut Child,
    watcher: &mut Watcher,
    started: Instant,
) -> anyhow::Result<Ending> {
    let left = || args.duration.unwrap_or(Duration::MAX).saturating_sub(started.elapsed());
    let exit = ExitWatch::new(child.id());
    let ending = loop {
        exit.sleep(left().min(POLL_INTERVAL));
        if let Some(finished) = child.try_wait()? {
            break Fate::from(finished.status).into();
        }
        if must_end(args, watcher, Some(child.id())) {
            return Ok(Ending::Deadlock);
        }
        if left().is_zero() {
            return Ok(Ending::Duration);
        }
    };
    // A server that has put itself in the background is recorded for the time that was asked for.
    let has_exited = matches!(ending, Ending::Exit { .. });
    while has_exited && args.duration.is_some() && !left().is_zero() && watcher.has_survivors() {
        if is_interrupted_within(left().min(POLL_INTERVAL))? {
            break;
        }
        if must_end(args, watcher, None) {
            return Ok(Ending::Deadlock);
        }
    }
    Ok(ending)
}

/// Tells of deadlocks, and says whether to end the whole program. That takes one from which its
/// `first` process cannot go on. Any other such process is killed alone, and its parent carries on.
fn must_end(args: &Args, watcher: &mut Watcher, first: Option<u32>) -> bool {
    let News { deadlocks, freed, stalled } = watcher.look();
    for tid in freed {
        output::note(format_args!("thread {tid} has gone on, so that was no lasting deadlock"));
    }
    deadlocks.iter().for_each(|deadlock| output::eprint(text::deadlock(deadlock, args.view())));
    if args.keep_running {
        return false;
    }
    let mut proven =
        deadlocks.iter().filter(|it| it.is_proven).flat_map(|it| &it.threads).peekable();
    if args.kill_on_deadlock && proven.peek().is_some()
        || first.is_some_and(|it| stalled.contains(&it))
    {
        return true;
    }
    if proven.any(|thread| !stalled.contains(&thread.pid)) {
        output::note(
            "other threads can still run, so the program goes on; --kill-on-deadlock would end it",
        );
    }
    for pid in stalled {
        output::note(format_args!("ending process {pid}, as none of its threads can run"));
        recording::kill_process(pid);
    }
    false
}

/// Sleeps, with no child left to pass a signal to. From here on such signals only end the sleep.
fn is_interrupted_within(span: Duration) -> anyhow::Result<bool> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    Ok(launch::signals::next(signals, Some(span)).is_some())
}
