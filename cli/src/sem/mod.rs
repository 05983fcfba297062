//! `parkline sem`: named semaphores and owned permits from the shell.

mod inventory;
mod keeper;
mod lease;
mod list;
mod posix;
mod prune;
mod run;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};
use parkline::permits::{self, Permits};
use parkline::raw::semaphore::MAX_VALUE;

use crate::output;
use inventory::{Entry, Kind};
use lease::Lease;

/// The exit status when a wait runs out of time, as with `timeout`.
const TIMED_OUT: u8 = 124;

const EXAMPLES: &str = "\
Examples:
  parkline sem run builds --permits 2 -- make    # at most two at once on this machine
  parkline sem create ready --value 0
  parkline sem wait ready --timeout 30           # until someone runs `parkline sem post ready`
  parkline sem list";

/// Limit, signal and inspect processes with named semaphores
///
/// `run` uses owned permits, which come back when their holder dies. `create`, `post` and `wait`
/// use ordinary POSIX semaphores, whoever made them.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Run(run::Args),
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
    #[arg(long, value_name = "TIME", value_parser = crate::duration::parse, allow_negative_numbers = true)]
    timeout: Option<Duration>,
}

#[derive(clap::Args)]
struct Access {
    /// The permissions of a new name, in octal, whatever the umask
    #[arg(long, default_value = "600", value_parser = parse_mode)]
    mode: u32,
}

impl Access {
    /// Runs `create` with the mode, and with no umask to take from it.
    fn exactly<T>(&self, create: impl FnOnce(u32) -> T) -> T {
        let before = umask(Mode::empty());
        let result = create(self.mode);
        umask(before);
        result
    }
}

fn parse_mode(text: &str) -> Result<u32> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
    let mode = mode.context("give permissions in octal, such as 660")?;
    ensure!(mode & 0o600 == 0o600, "the owner needs to read and write it, as with 600 or 660");
    Ok(mode)
}

pub fn execute(args: Args) -> Result<ExitCode> {
    let done = |()| ExitCode::SUCCESS;
    let (verb, name, result) = match &args.action {
        Action::Run(args) => return run::execute(args),
        Action::List(args) => return list::execute(args).map(done),
        Action::Prune(args) => return prune::execute(args),
        Action::Create { name, value, access } => {
            ("create", name, access.exactly(|mode| posix::create(name, *value, mode)).map(done))
        }
        Action::Post { name } => ("post", name, posix::post(name).map(done)),
        Action::Wait { name, patience } => {
            let status = |taken| if taken { ExitCode::SUCCESS } else { timed_out(name) };
            ("wait on", name, posix::wait(name, patience.timeout).map(status))
        }
        Action::Value { name } => ("read", name, print_value(name).map(done)),
        Action::Remove { name, force } => ("remove", name, remove(name, *force).map(done)),
    };
    result.with_context(|| format!("cannot {verb} {}", quoted(name)))
}

fn timed_out(name: &OsStr) -> ExitCode {
    output::note(format_args!("timed out waiting for {}", quoted(name)));
    TIMED_OUT.into()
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

fn print_value(name: &OsStr) -> Result<()> {
    let value = match only_permits(name) {
        Some(entry) => entry.inspect()?.value,
        None => posix::Opened::new(name)?.value(),
    };
    Ok(output::line(value)?)
}

fn remove(name: &OsStr, force: bool) -> Result<()> {
    let Some(entry) = only_permits(name) else { return posix::remove(name) };
    if force {
        return Ok(Permits::unlink(plain_name(name)?)?);
    }
    match Lease::take(&entry).and_then(Lease::remove) {
        Ok(()) => Ok(()),
        Err(obstacle) => bail!("{obstacle}; --force removes it anyway"),
    }
}
