//! `parkline sem run`.

use std::cell::LazyCell;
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
use super::{family, owned};
use crate::launch::{self, Program};
use crate::output;

/// Run a command while holding one of N permits
///
/// At most N commands run under one name at once, and the rest start in the order in which they
/// came. The permit is held while the command lives, even if parkline is killed, and comes back
/// however the command ends.
///
/// The command finds its permit's number, from 0, in PARKLINE_PERMIT_INDEX.
/// PARKLINE_PERMIT_ABANDONED is 1 if that permit's last holder was killed, and otherwise 0.
///
/// The exit status is the command's, 124 if no permit came in time, or 125 if parkline fails.
#[derive(clap::Args)]
pub struct Args {
    /// The name that the commands share
    name: OsString,
    /// How many may run at once; it creates a missing name, and must match an existing one
    #[arg(short = 'j', long, visible_alias = "jobs", value_name = "N")]
    permits: Option<u32>,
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
    let mut permits = open(args).with_context(context)?;
    let mut access = args.access;
    if let Some(entry) = Entry::find(Kind::Permits, &args.name) {
        args.access.warn_unless_met(&entry);
        access = Access::like(&entry);
    }
    warn_of_ancestors(args, &permits);
    // A name can be removed under its waiters, as systemd-logind does at a logout. They move to its
    // next file as soon as there is one, and make it themselves if their turn comes first.
    loop {
        let is_replaced = || permits.has_its_name() == Some(false);
        match permits.acquire_unless(deadline, is_replaced).with_context(context)? {
            Some(permit) if permits.has_its_name() == Some(true) => {
                return run(args, &program, permit);
            }
            None if deadline.is_some_and(Deadline::has_passed) && !is_replaced() => {
                return Ok(args.patience.give_up(&args.name));
            }
            _ => {}
        }
        permits = open_again(args, access, permits.count()).with_context(context)?;
    }
}

fn open_with(args: &Args, access: Access, count: Option<u32>) -> Result<Permits, Error> {
    let name = plain_name(&args.name)?;
    access.exactly(|creation| {
        let options = OpenOptions::new().childless().mode(creation.mode);
        let options = creation.group.map_or(options, |group| options.group(group));
        count.map_or(options, |count| options.create(count)).open(name)
    })
}

fn open(args: &Args) -> Result<Permits> {
    open_with(args, args.access, args.permits).map_err(|error| match error {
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

/// Joins the name's new file, whatever its number of permits, or makes it like the old one.
fn open_again(args: &Args, access: Access, mut count: u32) -> Result<Permits> {
    loop {
        match open_with(args, access, Some(count)) {
            Err(Error::CountMismatch { existing, .. }) => count = existing,
            other => return other.map_err(|error| owned::explain(&args.name, error)),
        }
    }
}

fn warn_of_ancestors(args: &Args, permits: &Permits) {
    let ancestors =
        LazyCell::new(|| family::ancestors().map(|id| id.as_raw() as u32).collect::<Vec<_>>());
    let may_be_local = |is_local| is_local || permits.version() == 1;
    if permits.is_held_only_by(|held| may_be_local(held.is_local) && ancestors.contains(&held.pid))
    {
        output::warn(format_args!(
            "every permit of {} is held by an ancestor of this job, which may be waiting for it; \
             give nested jobs a name of their own",
            quoted(&args.name)
        ));
    }
}

fn run(args: &Args, program: &Program, permit: Permit) -> Result<ExitCode> {
    let mut job = Job::prepare();
    if permit.previous_holder_died() {
        let (index, name) = (permit.index(), quoted(&args.name));
        args.patience.voice.note(format_args!("the last holder of permit {index} of {name} died"));
    }
    let abandoned = u8::from(permit.previous_holder_died());
    // SAFETY: there is no other thread.
    unsafe {
        std::env::set_var("PARKLINE_PERMIT_INDEX", permit.index().to_string());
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
