//! `parkline sem run`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result, anyhow};
use parkline::permits::{Error, OpenOptions, Permit, Permits};
use parkline::sys::clock::Deadline;

use super::access::Access;
use super::inventory::{Entry, Kind};
use super::job::Job;
use super::name::{plain_name, quoted};
use super::patience::Patience;
use super::share::Share;
use super::{deadlock, owned};
use crate::launch::{self, Program};

/// Run a command while holding one of N permits
///
/// At most N commands run under one name at once, and the rest start in the order in which they
/// came. The permit is held while the command lives, even if parkline is killed, and comes back
/// however the command ends.
///
/// The command finds the numbers of its permits, from 0, in PARKLINE_PERMIT_INDICES, with commas between
/// them, and the lowest in PARKLINE_PERMIT_INDEX. PARKLINE_PERMIT_ABANDONED is 1 if the last holder of
/// any of them was killed, and otherwise 0.
///
/// The exit status is the command's, 124 if no permit came in time, or 125 if parkline fails.
#[derive(clap::Args)]
pub struct Args {
    /// The name that the commands share
    name: OsString,
    /// How many permits there are, or a percentage of the processors that the job may use, rounded
    /// down; it creates a missing name, and must match an existing one
    #[arg(short = 'j', long, visible_alias = "jobs", value_name = "N", value_parser = Share::parse)]
    permits: Option<Share>,
    /// How many permits the command takes, or a percentage of N, rounded up
    #[arg(long, value_name = "W", default_value = "1", value_parser = Share::parse)]
    weight: Share,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    access: Access,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    pub(super) command: Vec<OsString>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    args.access.check()?;
    let program = Program::resolve(&args.command)?;
    let context = || format!("cannot take a permit of {}", quoted(&args.name));
    let deadline = args.patience.limit().map(Deadline::after);
    let permits = open(args).with_context(context)?;
    if let Some(entry) = Entry::find(Kind::Permits, &args.name) {
        args.access.warn_unless_met(&entry);
    }
    let weight = args.weight.as_weight(permits.count());
    let taken = deadlock::watch(&args.name, &permits, || permits.acquire_until(weight, deadline));
    match taken.map_err(|error| owned::explain(&args.name, error)).with_context(context)? {
        Some(permit) => run(args, &program, &permits, permit),
        None => Ok(args.patience.give_up(&args.name)),
    }
}

fn open(args: &Args) -> Result<Permits> {
    let (name, count) = (plain_name(&args.name)?, args.permits.map(Share::as_limit));
    let opened = args.access.exactly(|creation| {
        let options = OpenOptions::new().for_the_command().mode(creation.mode);
        let options = creation.group.map_or(options, |group| options.group(group));
        count.map_or(options, |count| options.create(count)).open(name)
    });
    opened.map_err(|error| match error {
        Error::CountMismatch { requested, .. } => {
            let name = quoted(&args.name);
            anyhow!("{error}; leave out --permits, or run `parkline sem resize {name} {requested}`")
        }
        _ if args.permits.is_none() && owned::is_missing(&error) => {
            anyhow!("there is no such name yet; say how many may run at once, as in --permits 4")
        }
        _ => owned::explain(&args.name, error),
    })
}

fn run(args: &Args, program: &Program, permits: &Permits, permit: Permit) -> Result<ExitCode> {
    let mut job = Job::prepare(permits);
    let numbers = |all: Vec<u32>| all.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    if permit.previous_holder_died() {
        let (index, name) = (numbers(permit.abandoned().collect()), quoted(&args.name));
        args.patience.voice.note(format_args!("the last holder of permit {index} of {name} died"));
    }
    let abandoned = u8::from(permit.previous_holder_died());
    // SAFETY: there is no other thread.
    unsafe {
        std::env::set_var("PARKLINE_PERMIT_INDEX", permit.index().to_string());
        std::env::set_var("PARKLINE_PERMIT_INDICES", numbers(permit.indices().collect()));
        std::env::set_var("PARKLINE_PERMIT_ABANDONED", abandoned.to_string());
    }
    let status = job.run(program, &permit.deputy(), args.patience.voice);
    // News of a death passes on if no command ran to hear it.
    if status.as_ref().map_or(permit.previous_holder_died(), was_cut_down) {
        permit.abandon();
    } else {
        drop(permit);
    }
    drop(job);
    status.map(launch::pass_on)
}

/// Ctrl-C and a closed pipe are ordinary ways for a command to end.
fn was_cut_down(status: &ExitStatus) -> bool {
    status.signal().is_some_and(|signal| ![libc::SIGINT, libc::SIGPIPE].contains(&signal))
}
