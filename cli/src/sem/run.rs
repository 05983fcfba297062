//! `parkline sem run`.

use std::ffi::OsString;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result};
use parkline::permits::{Error, OpenOptions, Permit, Permits};

use super::keeper::Keeper;
use super::{Access, Patience, quoted};
use crate::launch::{self, Program};
use crate::output;

/// Run a command while holding one of N permits
///
/// At most N commands run under one name at once. The permit is held while the command lives, even
/// if parkline is killed, and comes back however the command ends.
///
/// The command finds its permit's number, from 0, in PARKLINE_PERMIT_INDEX.
/// PARKLINE_PERMIT_ABANDONED is 1 if that permit's last holder was killed, and otherwise 0.
///
/// The exit status is the command's, 124 on a timeout, or 125 if parkline fails.
#[derive(clap::Args)]
pub struct Args {
    /// The name that the commands share; it is created if need be
    name: OsString,
    /// How many may run at once; it must match an existing name's
    #[arg(long, value_name = "N")]
    permits: u32,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    access: Access,
    /// The program and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let program = Program::resolve(&args.command)?;
    let context = || format!("cannot take a permit of {}", quoted(&args.name));
    let permits = open(args).with_context(context)?;
    let permit = match args.patience.timeout {
        Some(timeout) => permits.acquire_timeout(timeout),
        None => permits.acquire().map(Some),
    };
    let Some(permit) = permit.with_context(context)? else {
        return Ok(super::timed_out(&args.name));
    };
    if permit.previous_holder_died() {
        let (index, name) = (permit.index(), quoted(&args.name));
        output::note(format_args!("the last holder of permit {index} of {name} died"));
    }

    let keeper = Keeper::start(&permit).context("cannot start the permit's keeper");
    let (status, keeper) = match keeper {
        Ok(keeper) => (run(&program, &permit, &keeper), Some(keeper)),
        Err(error) => (Err(error), None),
    };
    // News of a death passes on if no command ran to hear it.
    if status.as_ref().map_or(permit.previous_holder_died(), |status| status.code().is_none()) {
        permit.abandon();
    } else {
        drop(permit);
    }
    drop(keeper);
    status.map(launch::pass_on)
}

fn open(args: &Args) -> Result<Permits, Error> {
    let name = super::plain_name(&args.name)?;
    args.access.exactly(|mode| OpenOptions::new().create(args.permits).mode(mode).open(name))
}

fn run(program: &Program, permit: &Permit, keeper: &Keeper) -> Result<ExitStatus> {
    let mut command = program.command();
    command.env("PARKLINE_PERMIT_INDEX", permit.index().to_string());
    command.env("PARKLINE_PERMIT_ABANDONED", u8::from(permit.previous_holder_died()).to_string());
    keeper.watch(&mut command);
    Ok(program.spawn(command)?.wait()?.status)
}
