//! The options of the subcommands that wait: for how long, and how quietly.

use std::ffi::OsStr;
use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use super::name::quoted;
use crate::output;

/// The exit status when a wait runs out of time, as with `timeout`.
const TIMED_OUT: u8 = 124;

#[derive(clap::Args)]
pub struct Patience {
    /// Give up after this long (30, 5s, 2m, 1h), with status 124; 0 does not wait
    #[arg(short = 'w', long, value_name = "TIME", value_parser = crate::duration::parse, allow_negative_numbers = true)]
    timeout: Option<Duration>,
    /// Do not wait: the same as --timeout 0
    #[arg(short = 'n', long, conflicts_with = "timeout")]
    no_wait: bool,
    #[command(flatten)]
    pub voice: Voice,
}

impl Patience {
    pub fn limit(&self) -> Option<Duration> {
        self.timeout.or(self.no_wait.then_some(Duration::ZERO))
    }

    pub fn give_up(&self, name: &OsStr) -> ExitCode {
        let outcome = if self.no_wait { "not waiting" } else { "timed out waiting" };
        self.voice.note(format_args!("{outcome} for {}", quoted(name)));
        TIMED_OUT.into()
    }

    pub fn status(&self, name: &OsStr, in_time: bool) -> ExitCode {
        if in_time { ExitCode::SUCCESS } else { self.give_up(name) }
    }
}

#[derive(clap::Args, Clone, Copy)]
pub struct Voice {
    /// Print only warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

impl Voice {
    pub fn note(self, message: impl Display) {
        if !self.quiet {
            output::note(message);
        }
    }
}
