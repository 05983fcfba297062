//! What the command's tests share. They use the preload that `make` builds.
#![allow(dead_code)]

#[path = "../../../tests/support/mod.rs"]
mod root;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::Sender;

pub const PARKLINE: &str = env!("CARGO_BIN_EXE_parkline");
pub const LIBRARY: &str = "libparkline_preload.so";

/// Prints whether the preload is mapped, and whether the loader ran in secure mode.
const PROBE: &str = r#"
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
int main(void) {
    char line[4096];
    int loaded = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (maps && fgets(line, sizeof line, maps)) loaded |= !!strstr(line, "libparkline_preload");
    printf("%s%s\n", loaded ? "parkline" : "plain", getauxval(AT_SECURE) ? " secure" : "");
}"#;

pub fn preload() -> PathBuf {
    let path = Path::new(PARKLINE).ancestors().nth(2).unwrap().join("release").join(LIBRARY);
    path.canonicalize().expect("run `make` first")
}

/// A folder to work in, and a watchdog.
pub struct Sandbox {
    folder: tempfile::TempDir,
    _watchdog: Sender<()>,
}

impl Sandbox {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), _watchdog: root::watchdog() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().canonicalize().unwrap().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// `program`, to be run in the folder with a known environment.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).stdin(Stdio::null()).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("TERM", "xterm");
        command.env("HOME", self.path("")).env("TMPDIR", self.path(""));
        command.env("PARKLINE", PARKLINE).env("PARKLINE_PRELOAD", preload());
        // A shell's background jobs, and `nohup`, pass these on as ignored.
        let reset = || {
            for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
                // SAFETY: restores the default action.
                unsafe { libc::signal(signal, libc::SIG_DFL) };
            }
            Ok(())
        };
        // SAFETY: `signal` is async-signal-safe.
        unsafe { command.pre_exec(reset) };
        command
    }

    pub fn parkline(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(PARKLINE);
        command.args(arguments);
        command
    }

    /// A shell script in which `$PARKLINE` is the command.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-c", script]);
        command
    }

    /// Copies through another process: a file that this one had open for writing while a second
    /// test forked could not be executed.
    pub fn install(&self, source: impl AsRef<Path>, name: &str) -> PathBuf {
        self.command("install").arg("-D").arg(source.as_ref()).arg(name).ends_with(0);
        self.path(name)
    }

    pub fn executable(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path("contents"), contents).unwrap();
        self.install("contents", name)
    }

    pub fn compile(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        fs::write(self.path("source.c"), source).unwrap();
        self.command("cc").args(["source.c", "-o", name]).args(flags).ends_with(0);
        self.path(name)
    }

    /// A program that prints "parkline" or "plain".
    pub fn probe(&self, name: &str, flags: &[&str]) -> PathBuf {
        self.compile(name, PROBE, flags)
    }
}

pub struct Printed {
    pub stdout: String,
    pub stderr: String,
}

pub trait CommandExt {
    /// Runs the command, and checks its exit code.
    fn ends_with(&mut self, code: i32) -> Printed;
    /// Starts the command, and waits for a line on its standard error.
    fn start_until_ready(&mut self) -> (Child, String);
    /// Runs the command with its output on a terminal, and returns what the terminal got.
    fn on_terminal(&mut self) -> String;
}

impl CommandExt for Command {
    #[track_caller]
    fn ends_with(&mut self, code: i32) -> Printed {
        let Output { status, stdout, stderr } = self.output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        assert_eq!(status.code(), Some(code), "{self:?}: {status}\n{stdout}{stderr}");
        Printed { stdout, stderr }
    }

    fn start_until_ready(&mut self) -> (Child, String) {
        let mut child = self.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        (child, line.trim_end().into())
    }

    fn on_terminal(&mut self) -> String {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let stdout = terminal.slave.try_clone().unwrap();
        let mut child = self.stdout(stdout).stderr(terminal.slave).spawn().unwrap();
        self.stdout(Stdio::null()).stderr(Stdio::null());
        let mut shown = Vec::new();
        // A terminal reports its end as an error.
        let _ = File::from(terminal.master).read_to_end(&mut shown);
        child.wait().unwrap();
        String::from_utf8_lossy(&shown).into_owned()
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
