//! Starting the user's program as `env` would, and passing on how it ended.
//!
//! Resolve a [`Program`], adjust its [`Program::command`], then [`Program::exec`] it, or
//! [`Program::spawn`] it when parkline has work to do afterwards.

mod child;
mod exit_watch;
mod inherited;
pub mod signals;
pub mod witness;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};
use std::{env, fmt, io};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::unistd::{AccessFlags, faccessat};

pub use child::{Child, Finished, Reprieve, Witnessed, stop_request};
pub use exit_watch::ExitWatch;

use crate::output;

/// The exit status when parkline itself fails, usage errors included.
pub const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// A command whose executable has been found.
pub struct Program {
    words: Vec<OsString>,
    path: PathBuf,
}

impl Program {
    /// Finds the first word as `execvp` would. The rest are its arguments.
    pub fn resolve(words: &[OsString]) -> Result<Self, LaunchError> {
        let name = words.first().cloned().unwrap_or_default();
        match find(&name) {
            Ok(path) => Ok(Self { words: words.to_vec(), path }),
            Err(cause) => Err(LaunchError { name, cause, was_found: false }),
        }
    }

    /// A line for the shell.
    pub fn shell(line: &OsStr) -> Self {
        Self { words: vec!["sh".into(), "-c".into(), line.into()], path: "/bin/sh".into() }
    }

    /// The executable file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A command that starts the program with the signals and descriptors that parkline was given.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.arg0(&self.words[0]).args(&self.words[1..]);
        inherited::hand_down(&mut command);
        command
    }

    /// Replaces this process with `command`, and returns only on failure.
    pub fn exec(&self, mut command: Command) -> LaunchError {
        self.failed(command.exec())
    }

    /// Starts `command`, and forwards signals to it. One child may exist at a time.
    pub fn spawn(&self, command: Command) -> Result<Child, LaunchError> {
        Child::spawn(command).map_err(|cause| self.failed(cause))
    }

    fn failed(&self, cause: io::Error) -> LaunchError {
        LaunchError { name: self.words[0].clone(), cause, was_found: true }
    }
}

/// The executable that `name` stands for. The result always holds a slash.
pub fn find(name: &OsStr) -> io::Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return check_executable(name.as_ref()).map(|()| name.into());
    }
    let folders = env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let mut failure = io::Error::from_raw_os_error(libc::ENOENT);
    for folder in env::split_paths(&folders).filter(|_| !name.is_empty()) {
        let path = if folder.as_os_str().is_empty() { ".".into() } else { folder }.join(name);
        match check_executable(&path) {
            Ok(()) => return Ok(path),
            Err(error) if path.is_file() => failure = error,
            Err(_) => {}
        }
    }
    Err(failure)
}

fn check_executable(path: &Path) -> io::Result<()> {
    if path.metadata()?.is_dir() {
        return Err(io::Error::from_raw_os_error(libc::EISDIR));
    }
    Ok(faccessat(AT_FDCWD, path, AccessFlags::X_OK, AtFlags::AT_EACCESS)?)
}

/// The program could not be started. `main` finds this error under any context.
#[derive(Debug)]
pub struct LaunchError {
    name: OsString,
    cause: io::Error,
    was_found: bool,
}

impl LaunchError {
    /// 127 if the program does not exist, and 126 if it cannot be run.
    pub fn exit_code(&self) -> u8 {
        if self.cause.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
    }
}

impl fmt::Display for LaunchError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = output::command_line(&[&self.name]);
        let searched = !self.name.as_bytes().contains(&b'/');
        let reason = match self.cause.raw_os_error() {
            Some(libc::ENOENT) if self.was_found => {
                "its interpreter is missing; check its #! line, or the system that it was built for"
            }
            Some(libc::ENOENT) if searched && Path::new(&self.name).is_file() => {
                &format!("it is not in PATH; for the file in this folder, write ./{name}")
            }
            Some(libc::ENOENT) if searched => "it is not in PATH; check the name, or give its path",
            Some(libc::ENOENT) => "there is no such file; check the path",
            Some(libc::EISDIR) => "it is a folder; name a program",
            Some(libc::EACCES) => "permission denied; check that it is executable (chmod +x)",
            _ => &self.cause.to_string(),
        };
        write!(formatter, "cannot run {name}: {reason}")
    }
}

impl std::error::Error for LaunchError {}

/// A child's status as a shell reports it: its exit code, or 128 plus its signal.
///
/// Dies of SIGINT if the child did: only then does a shell stop its loop. Destructors do not run,
/// so clean up first.
pub fn pass_on(status: ExitStatus) -> ExitCode {
    match status.into() {
        Fate::Exit(code) => ExitCode::from(code as u8),
        Fate::Signal(libc::SIGINT) => die_of(Signal::SIGINT),
        Fate::Signal(signal) => ExitCode::from(128 + signal as u8),
    }
}

/// Ends this process as if it had never caught `signal`.
pub fn die_of(signal: Signal) -> ! {
    // SAFETY: the default action runs no code of ours.
    let _ = unsafe { signal::signal(signal, SigHandler::SigDfl) };
    let _ = SigSet::from(signal).thread_unblock();
    let _ = signal::raise(signal);
    // The first process of a container does not die of its own signals.
    std::process::exit(128 + signal as i32)
}

/// How a process ended. Displays as what follows its name: "was killed by SIGSEGV".
pub enum Fate {
    Exit(i32),
    Signal(i32),
}

impl From<ExitStatus> for Fate {
    fn from(status: ExitStatus) -> Self {
        status.signal().map_or(Self::Exit(status.code().unwrap_or(0)), Self::Signal)
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Exit(status) => write!(formatter, "exited with status {status}"),
            Self::Signal(number) => match Signal::try_from(number) {
                Ok(signal) => write!(formatter, "was killed by {signal}"),
                Err(_) => write!(formatter, "was killed by signal {number}"),
            },
        }
    }
}
