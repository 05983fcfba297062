//! The `parkline` command.

mod compare;
mod duration;
mod file;
mod generate;
mod launch;
mod native_elf;
mod output;
mod preload;
mod procfs;
mod profile;
mod reach;
mod run;
mod sandbox;
mod sem;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use nix::sys::signal::{SigHandler, Signal, signal};

use launch::LaunchError;

const ABOUT: &str = "Run, compare and profile programs on parkline's locks";

const CLOSING: &str = "\
Examples:
  parkline compare -- ./server --self-test    # does parkline help it?
  parkline run -- ./server                    # run it on parkline
  parkline help compare                       # more on one subcommand

Environment:
  PARKLINE_VERBOSE=1  Each process says when it has loaded parkline
  PARKLINE_PRELOAD    The path of libparkline_preload.so, if it is elsewhere
  NO_COLOR=1          No colour

Exit status:
  125  parkline failed, or was used wrongly
  126  The program could not be run
  127  The program was not found";

// What users see, and so what the completions and man pages describe.
#[derive(Parser)]
#[command(name = "parkline", version, about = ABOUT, after_help = CLOSING)]
enum Command {
    Run(run::Args),
    Compare(Box<compare::Args>),
    Profile(profile::Args),
    Sem(sem::Args),
}

#[derive(Parser)]
#[command(name = "parkline", max_term_width = 100)]
enum CommandLine {
    #[command(flatten)]
    Command(Command),
    #[command(flatten)]
    Generate(generate::Generate),
}

fn main() -> ExitCode {
    // A write past `ulimit -f` then fails with an error. Children get the action that we were given.
    // SAFETY: ignoring runs no code.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
    let result = match CommandLine::try_parse() {
        Ok(CommandLine::Command(command)) => match command {
            Command::Run(args) => run::execute(args),
            Command::Compare(args) => compare::execute(*args),
            Command::Profile(args) => profile::execute(args),
            Command::Sem(args) => sem::execute(args),
        },
        Ok(CommandLine::Generate(what)) => generate::execute(what, Command::command()),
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
