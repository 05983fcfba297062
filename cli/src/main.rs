//! The `parkline` command.
#![allow(dead_code, unused_imports)]

mod launch;
mod output;
mod preload;
mod profile;
mod reach;
mod run;
mod sem;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use nix::sys::signal::Signal;

use launch::LaunchError;

/// Fast locks for Linux programs
#[derive(Parser)]
#[command(name = "parkline", version)]
enum Command {
    Run(run::Args),
    Profile(profile::Args),
    Sem(sem::Args),
}

fn main() -> ExitCode {
    let result = match Command::try_parse() {
        Ok(Command::Run(args)) => run::execute(args),
        Ok(Command::Profile(args)) => profile::execute(args),
        Ok(Command::Sem(args)) => sem::execute(args),
        Err(message) => explain_usage(&message),
    };
    result.unwrap_or_else(|error| report(&error))
}

/// Prints a usage error, or the help or version that was asked for.
fn explain_usage(message: &clap::Error) -> anyhow::Result<ExitCode> {
    let printed = message.print();
    if message.use_stderr() {
        return Ok(launch::FAILED.into());
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}

fn report(error: &anyhow::Error) -> ExitCode {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        launch::die_of(Signal::SIGPIPE);
    }
    output::error(format_args!("{error:#}"));
    error.downcast_ref().map_or(launch::FAILED, LaunchError::exit_code).into()
}
