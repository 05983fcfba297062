//! One run of the program on one side, with the same input as every other run.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::process::{ExitStatus, Stdio};
use std::time::Instant;
use std::{ffi::OsStr, fmt};

use anyhow::Context;
use nix::sys::signal::Signal;

use crate::launch::Program;
use crate::output;
use crate::preload::{self, Preload};

const TAIL_LINES: usize = 10;
const TAIL_BYTES: u64 = 4096;

pub const PIPED_INPUT: &str = "a pipe cannot be replayed, so the program's input is empty; \
    to give it one, save it and use `parkline compare -- COMMAND < FILE`";

#[derive(Clone, Copy)]
pub enum Side {
    Glibc,
    Parkline,
}

impl fmt::Display for Side {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Glibc => "glibc",
            Self::Parkline => "parkline",
        })
    }
}

/// What a run cost. Times are in seconds.
pub struct Sample {
    pub wall: f64,
    pub user: f64,
    pub system: f64,
    pub voluntary_switches: f64,
    pub involuntary_switches: f64,
}

pub struct Failure {
    pub status: ExitStatus,
    /// The end of its standard error, ready to follow a sentence. It may be empty.
    pub last_words: String,
}

pub enum Outcome {
    Timed(Sample),
    Failed(Failure),
    /// parkline was told to stop, and the program has ended.
    Interrupted(Signal),
}

pub struct Trial<'a> {
    program: &'a Program,
    preload: Preload,
    /// Our standard input and its first offset, if it is a file.
    input: Option<(File, u64)>,
    show_output: bool,
}

impl<'a> Trial<'a> {
    pub fn new(program: &'a Program, show_output: bool) -> anyhow::Result<Self> {
        let mut stdin = stdin()?;
        let start = stdin.metadata()?.is_file().then(|| stdin.stream_position()).transpose()?;
        let input = start.map(|start| (stdin, start));
        Ok(Self { program, preload: Preload::find()?, input, show_output })
    }

    pub fn run(&self, side: Side) -> anyhow::Result<Outcome> {
        let mut command = self.program.command();
        match side {
            Side::Glibc => preload::remove_from(&mut command),
            Side::Parkline => self.preload.add_to(&mut command),
        }
        command.stdin(self.rewound_input().context("cannot rewind standard input")?);
        let errors = if self.show_output {
            command.stdout(io::stderr());
            None
        } else {
            // A file, because draining a pipe would compete with the program for the CPU.
            let file = tempfile::tempfile().context(
                "cannot create a file for the program's errors; set TMPDIR to a writable folder",
            )?;
            command.stdout(Stdio::null()).stderr(file.try_clone()?);
            Some(file)
        };

        let start = Instant::now();
        let mut child = self.program.spawn(command)?;
        let finished = child.wait()?;
        let wall = start.elapsed().as_secs_f64();

        if let Some(signal) = child.stop_forwarding() {
            return Ok(Outcome::Interrupted(signal));
        }
        if !finished.status.success() {
            let last_words = errors.and_then(|file| last_words(file).ok()).unwrap_or_default();
            return Ok(Outcome::Failed(Failure { status: finished.status, last_words }));
        }
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        Ok(Outcome::Timed(Sample {
            wall,
            user: seconds(finished.usage.ru_utime),
            system: seconds(finished.usage.ru_stime),
            voluntary_switches: finished.usage.ru_nvcsw as f64,
            involuntary_switches: finished.usage.ru_nivcsw as f64,
        }))
    }

    fn rewound_input(&self) -> io::Result<Stdio> {
        let Some((file, start)) = &self.input else { return Ok(Stdio::null()) };
        let mut file = file.try_clone()?;
        file.seek(SeekFrom::Start(*start))?;
        Ok(file.into())
    }
}

fn stdin() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// Whether someone has piped data to us. It is left unread: a pipe may never end.
pub fn has_piped_input() -> bool {
    let kind = stdin().and_then(|file| file.metadata()).map(|status| status.file_type());
    let mut waiting: libc::c_int = 0;
    kind.is_ok_and(|kind| kind.is_fifo() || kind.is_socket())
        // SAFETY: FIONREAD writes one int.
        && unsafe { libc::ioctl(0, libc::FIONREAD, &mut waiting) } == 0
        && waiting > 0
}

fn last_words(mut errors: File) -> io::Result<String> {
    errors.seek(SeekFrom::Start(errors.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
    let mut tail = Vec::new();
    errors.take(TAIL_BYTES).read_to_end(&mut tail)?;
    let tail = tail.trim_ascii_end();
    if tail.is_empty() {
        return Ok(String::new());
    }
    let lines: Vec<_> = tail.rsplit(|byte| *byte == b'\n').take(TAIL_LINES).collect();
    let lines = lines.iter().rev().map(|line| output::escape(OsStr::from_bytes(line)));
    Ok(lines.fold(" Its standard error ended with:".into(), |text, line| text + "\n  | " + &line))
}
