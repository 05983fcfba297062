//! `parkline sem`: named semaphores and owned permits from the shell.

mod access;
mod deadlock;
mod family;
mod inventory;
mod job;
mod keeper;
mod lease;
mod list;
mod name;
mod occupant;
mod owned;
mod patience;
mod posix;
mod prune;
mod run;
mod share;
mod vfork;

use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use anyhow::{Context, Result};
use parkline::raw::semaphore::MAX_VALUE;

use crate::output;
use access::Access;
use inventory::{Entry, Kind};
use name::quoted;
use patience::Patience;
use share::Share;

const EXAMPLES: &str = "\
Examples:
  parkline sem run builds -j 2 -- make     # at most two at once on this machine
  parkline sem run builds --weight 2 -- ld # counts as two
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
        /// The new number of permits, or a percentage of the processors
        #[arg(value_name = "N", value_parser = Share::parse)]
        permits: Share,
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

pub fn execute(args: Args) -> Result<ExitCode> {
    let done = |()| ExitCode::SUCCESS;
    let (verb, name, result) = match &args.action {
        Action::Run(args) => return run::execute(args),
        Action::List(args) => return list::execute(args).map(done),
        Action::Prune(args) => return prune::execute(args),
        Action::Resize { name, permits } => {
            ("resize", name, owned::resize(name, permits.as_limit()).map(done))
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

/// Whether `name` means permits: no POSIX semaphore has it, and they have a file or a holder.
fn means_permits(name: &OsStr) -> bool {
    Entry::find(Kind::Posix, name).is_none()
        && (Entry::find(Kind::Permits, name).is_some() || owned::open(name).is_ok())
}

fn print_value(name: &OsStr) -> Result<()> {
    let value = match means_permits(name) {
        true => owned::open(name)?.available()?,
        false => posix::Opened::new(name)?.value(),
    };
    Ok(output::line(value)?)
}

fn remove(name: &OsStr, force: bool) -> Result<()> {
    if means_permits(name) { owned::remove(name, force) } else { posix::remove(name) }
}
