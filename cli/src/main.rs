//! The `parkline` command.

mod profile;
mod sem;

use std::process::ExitCode;

use clap::Parser;

/// Fast locks for Linux programs.
#[derive(Parser)]
#[command(name = "parkline", version)]
enum Command {
    Profile(profile::Args),
    Sem(sem::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Profile(args) => profile::execute(args),
        Command::Sem(args) => sem::execute(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("parkline: {error:#}");
        ExitCode::from(125)
    })
}
