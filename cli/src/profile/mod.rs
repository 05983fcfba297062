//! `parkline profile`: run a program, watch its locks from outside, and report.

mod cycles;
mod deadlock;
mod destination;
mod flamegraph;
mod module;
mod order;
mod procfs;
mod ranking;
mod recording;
mod report;
mod sighting;
mod stack;
mod symbols;
mod text;
mod watch;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context;

use crate::launch::{self, Child, ExitWatch, Fate, Program};
use crate::preload::{self, Preload};
use crate::{output, reach};
pub use destination::Destination;
use recording::Recording;
use report::{Ending, Report};
use watch::Watcher;

/// The exit status after a proven deadlock.
const DEADLOCKED: u8 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

const EXAMPLES: &str = "\
Examples:
  parkline profile -- ./server --self-test
  parkline profile --flamegraph waits.svg --json waits.json -- pigz -k big.tar
  parkline profile --duration 30 -- ./server     # report after 30 s; the server goes on
  parkline profile --lock-order -- ./tests       # also find deadlocks that did not happen

Exit status:
  The program's own, or 3 if it was ended because of a deadlock";

/// Show which locks a program waits for, and explain a deadlock
///
/// Runs an unmodified program, and the programs that it starts, on parkline's locks. When it ends,
/// for whatever reason, standard error gets its mutexes, rwlocks and semaphores ranked by the time
/// that threads waited for them, with the stacks of the waiters and of the holders.
///
/// Threads that wait for each other in a cycle are reported within two seconds, and the program is
/// then killed.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Also write the whole report as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw the waits as a flame graph
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,
    /// Report after this long (30, 5s, 2m, 1h), and let the program run on unrecorded
    #[arg(long, value_name = "TIME", value_parser = crate::duration::parse_positive)]
    duration: Option<Duration>,
    /// Leave the program on its own locks, and only record
    #[arg(long)]
    glibc: bool,
    /// Warn of locks that are taken in opposite orders, even if nothing hangs
    #[arg(long)]
    lock_order: bool,
    /// Report a deadlock, but leave the program running
    #[arg(long)]
    keep_running: bool,
    /// How many locks the table lists
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    top: u32,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn execute(args: Args) -> anyhow::Result<ExitCode> {
    let program = Program::resolve(&args.command)?;
    reach::require(&program)?;
    let mut command = program.command();
    match args.glibc {
        true => preload::remove_from(&mut command),
        false => Preload::find()?.add_to(&mut command),
    }
    preload::add_recorder(&mut command)?;
    let recording = Recording::new(args.lock_order).context("cannot make room for the records")?;
    recording.offer_to(&mut command);
    let json = args.json.as_deref().map(Destination::open).transpose()?;
    let picture = args.flamegraph.as_deref().map(Destination::open).transpose()?;

    let started = Instant::now();
    let mut child = program.spawn(command)?;
    let mut watcher = Watcher::new(recording.trace());
    let ending = watch(&args, &mut child, &mut watcher, started)?;
    let report = watcher.finish(&args.command, ending, started.elapsed());
    if ending == Ending::Deadlock {
        recording.kill_participants(child.id());
    }

    output::eprint(text::summary(&report, args.top as usize));
    let as_json = |report: &Report| Ok((serde_json::to_string_pretty(report)? + "\n").into());
    let saved = [
        json.map_or(Ok(()), |file| file.save(as_json(&report))),
        picture.map_or(Ok(()), |file| file.save(flamegraph::draw(&report))),
    ];
    // The program may have a long time to run yet, so a failure is told now.
    let failures = saved.into_iter().filter_map(Result::err);
    let has_failed = failures.map(|error| output::error(format_args!("{error:#}"))).count() > 0;
    let status = child.wait()?.status;
    Ok(match ending {
        Ending::Deadlock => DEADLOCKED.into(),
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
    let exit = ExitWatch::new(child.id());
    loop {
        let left = args.duration.unwrap_or(Duration::MAX).saturating_sub(started.elapsed());
        exit.sleep(left.min(POLL_INTERVAL));
        if let Some(finished) = child.try_wait()? {
            return Ok(Fate::from(finished.status).into());
        }
        let found = watcher.look();
        found.iter().for_each(|deadlock| output::eprint(text::deadlock(deadlock)));
        if found.iter().any(|deadlock| deadlock.is_proven) && !args.keep_running {
            return Ok(Ending::Deadlock);
        }
        if left.is_zero() {
            return Ok(Ending::Duration);
        }
    }
}
