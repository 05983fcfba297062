//! `parkline run`: become the program, with the preload in its environment.

use std::ffi::OsString;
use std::process::ExitCode;

use crate::launch::Program;
use crate::preload::{self, Preload};
use crate::{output, reach};

const EXAMPLES: &str = "\
Examples:
  parkline run -- ./server --port 8080
  PARKLINE_VERBOSE=1 parkline run -- pigz -k big.tar    # show that it loaded";

/// Run an unmodified program on parkline's locks
///
/// parkline adds its library to LD_PRELOAD and becomes the program, so the process id, signals and
/// exit status are the program's own. The programs that it starts run on parkline too.
///
/// A program that is out of reach (static, setuid, musl, 32-bit or built with a sanitizer) still
/// runs, on its own locks, after a warning.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn execute(args: Args) -> anyhow::Result<ExitCode> {
    let program = Program::resolve(&args.command)?;
    let mut command = program.command();
    let obstacle = reach::check(&program);
    match &obstacle {
        // A static program never sees the preload, and may be the launcher of one that does.
        None | Some(reach::Obstacle { reason: reach::Reason::Static, .. }) => {
            Preload::find()?.add_to(&mut command);
        }
        Some(_) => preload::remove_from(&mut command),
    }
    if let Some(obstacle) = obstacle {
        let advice = obstacle.advice();
        output::warn(format_args!("{obstacle}. It will run on its own locks; {advice}."));
    }
    Err(program.exec(command).into())
}
