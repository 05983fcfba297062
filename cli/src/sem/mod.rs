//! `parkline sem`: named semaphores and owned permits from the shell.

mod access;
mod family;
mod inventory;
mod job;
mod keeper;
mod lease;
mod list;
mod occupant;
mod owned;
mod posix;
mod prune;
mod run;
mod signals;
mod vfork;

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use parkline::permits;
use parkline::raw::semaphore::MAX_VALUE;

use crate::output;
use access::Access;
use inventory::{Entry, Kind};

/// The exit status when a wait runs out of time, as with `timeout`.
const TIMED_OUT: u8 = 124;

const EXAMPLES: &str = "\
Examples:
  parkline sem run builds -j 2 -- make     # at most two at once on this machine
  parkline sem resize builds 4             # four from now on
  parkline sem drain builds                # until none runs or waits
  parkline sem create ready --value 0
  parkline sem wait ready --timeout 2m     # until someone runs `parkline sem post ready`
  parkline sem list";

/// Limit, signal and inspect processes with named semaphores
///
/// `run`, `resize` and `drain` use owned permits, which come back when their holder dies. `create`,
/// `post` and `wait` use ordinary POSIX semaphores, whoever made them.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Run(run::Args),
    /// Change how many commands may run at once; those that are running go on
    Resize {
        /// The name that the commands share
        name: OsString,
        /// The new number of permits
        #[arg(value_name = "N")]
        permits: u32,
    },
    /// Wait until no command runs or waits under a name
    Drain {
        /// The name that the commands share
        name: OsString,
        #[command(flatten)]
        patience: Patience,
    },
    /// Create a POSIX semaphore; it must not exist yet
    Create {
        /// The semaphore's name
        name: OsString,
        /// Its first value
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(MAX_VALUE)))]
        value: u32,
        #[command(flatten)]
        access: Access,
    },
    /// Add one to a POSIX semaphore
    Post {
        /// The semaphore's name
        name: OsString,
    },
    /// Take one from a POSIX semaphore, waiting if it is at 0
    Wait {
        /// The semaphore's name
        name: OsString,
        #[command(flatten)]
        patience: Patience,
    },
    /// Print the value of a POSIX semaphore, or else how many permits of that name are free
    Value {
        /// The semaphore's name
        name: OsString,
    },
    /// Remove a POSIX semaphore's name, or else the permits of that name
    Remove {
        /// The semaphore's name
        name: OsString,
        /// Remove permits even if they may be in use; their holders then no longer count
        #[arg(long)]
        force: bool,
    },
    List(list::Args),
    Prune(prune::Args),
}

#[derive(clap::Args)]
struct Patience {
    /// Give up after this long (30, 5s, 2m, 1h), with status 124; 0 does not wait
    #[arg(short = 'w', long, value_name = "TIME", value_parser = crate::duration::parse, allow_negative_numbers = true)]
    timeout: Option<Duration>,
    /// Do not wait: the same as --timeout 0
    #[arg(short = 'n', long, conflicts_with = "timeout")]
    no_wait: bool,
    #[command(flatten)]
    voice: Voice,
}

impl Patience {
    fn limit(&self) -> Option<Duration> {
        self.timeout.or(self.no_wait.then_some(Duration::ZERO))
    }

    fn give_up(&self, name: &OsStr) -> ExitCode {
        let outcome = if self.no_wait { "not waiting" } else { "timed out waiting" };
        self.voice.note(format_args!("{outcome} for {}", quoted(name)));
        TIMED_OUT.into()
    }

    fn status(&self, name: &OsStr, in_time: bool) -> ExitCode {
        if in_time { ExitCode::SUCCESS } else { self.give_up(name) }
    }
}

#[derive(clap::Args, Clone, Copy)]
struct Voice {
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

impl Voice {
    fn note(self, message: impl Display) {
        if !self.quiet {
            output::note(message);
        }
    }
}

pub fn execute(args: Args) -> Result<ExitCode> {
    let done = |()| ExitCode::SUCCESS;
    let (verb, name, result) = match &args.action {
        Action::Run(args) => return run::execute(args),
        Action::List(args) => return list::execute(args).map(done),
        Action::Prune(args) => return prune::execute(args),
        Action::Resize { name, permits } => {
            ("resize", name, owned::resize(name, *permits).map(done))
        }
        Action::Drain { name, patience } => {
            ("drain", name, owned::drain(name, patience).map(|idle| patience.status(name, idle)))
        }
        Action::Create { name, value, access } => {
            ("create", name, posix::create(name, *value, *access).map(done))
        }
        Action::Post { name } => ("post", name, posix::post(name).map(done)),
        Action::Wait { name, patience } => (
            "wait on",
            name,
            posix::wait(name, patience.limit()).map(|taken| patience.status(name, taken)),
        ),
        Action::Value { name } => ("read", name, print_value(name).map(done)),
        Action::Remove { name, force } => ("remove", name, remove(name, *force).map(done)),
    };
    result.with_context(|| format!("cannot {verb} {}", quoted(name)))
}

fn quoted(name: &OsStr) -> String {
    output::command_line(&[name])
}

/// A name that parkline is willing to create.
fn plain_name(name: &OsStr) -> Result<&str, permits::Error> {
    name.to_str().filter(|_| permits::is_plain_text(name.as_bytes())).ok_or(permits::Error::BadName)
}

/// The permits called `name`, if no POSIX semaphore is.
fn only_permits(name: &OsStr) -> Option<Entry> {
    Entry::find(Kind::Permits, name).filter(|_| Entry::find(Kind::Posix, name).is_none())
}

/// A POSIX semaphore's value, or how many permits are available.
fn value(entry: &Entry) -> Result<u32> {
    match entry.kind {
        Kind::Permits => Ok(owned::open(&entry.name)?.available()?),
        Kind::Posix => Ok(posix::Opened::new(&entry.name)?.value()),
    }
}

fn print_value(name: &OsStr) -> Result<()> {
    let value = match only_permits(name) {
        Some(entry) => value(&entry)?,
        None => posix::Opened::new(name)?.value(),
    };
    Ok(output::line(value)?)
}

fn remove(name: &OsStr, force: bool) -> Result<()> {
    only_permits(name).map_or_else(|| posix::remove(name), |entry| owned::remove(&entry, force))
}
