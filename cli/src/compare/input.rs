//! Standard input, kept so that every run reads the same.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::capture::temporary_file;
use crate::output;

const MAX_MIB: u64 = 256;
/// How long a pipe may be silent before the runs start without it.
const FIRST_BYTE: Duration = Duration::from_secs(2);
/// How long one that has begun may pause, and how long it may take in all.
const MAX_PAUSE: Duration = Duration::from_secs(10);
const MAX_TIME: Duration = Duration::from_secs(60);

const ADVICE: &str = "save it, and use `parkline compare -- COMMAND < FILE`";
pub const SILENT: &str = "standard input is an open pipe that has sent nothing, so the program's \
    input is empty; add </dev/null if it needs none, or save a slow pipe to a file first";

pub enum Input {
    Empty,
    /// A file, and the offset at which each run starts.
    File(File, u64),
    /// A pipe that is open and has sent nothing yet. It may be idle for ever, as under CI or ssh.
    Silent(File),
}

impl Input {
    pub fn take() -> anyhow::Result<Self> {
        let mut stdin = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        // `nohup` leaves a descriptor that cannot be read.
        // SAFETY: F_GETFL only reads the descriptor's flags.
        let access = unsafe { libc::fcntl(stdin.as_raw_fd(), libc::F_GETFL) } & libc::O_ACCMODE;
        if stdin.is_terminal() || access == libc::O_WRONLY {
            return Ok(Self::Empty);
        }
        if stdin.metadata()?.is_file() {
            let start = stdin.stream_position()?;
            return Ok(Self::File(stdin, start));
        }
        if is_readable(&stdin, FIRST_BYTE) {
            return Self::save(&stdin);
        }
        output::warn(SILENT);
        Ok(Self::Silent(stdin))
    }

    /// Takes in what a silent pipe has sent since. True if the runs so far had the wrong input.
    pub fn has_arrived(&mut self) -> anyhow::Result<bool> {
        match self {
            Self::Silent(pipe) if is_readable(pipe, Duration::ZERO) => {
                *self = Self::save(pipe)?;
                Ok(matches!(self, Self::File(..)))
            }
            _ => Ok(false),
        }
    }

    fn save(mut pipe: &File) -> anyhow::Result<Self> {
        let (mut file, mut size, started) = (temporary_file()?, 0, Instant::now());
        let mut buffer = vec![0; 1 << 16];
        loop {
            ensure!(
                is_readable(pipe, MAX_PAUSE),
                "standard input sent {} and then nothing for {MAX_PAUSE:?}, but has not ended, so it \
                 cannot be replayed; {ADVICE}",
                amount(size),
            );
            let count = pipe.read(&mut buffer).context("cannot read standard input")?;
            if count == 0 {
                break;
            }
            size += count as u64;
            ensure!(
                size <= MAX_MIB << 20,
                "piped input of over {MAX_MIB} MiB is not replayed; {ADVICE}"
            );
            ensure!(
                started.elapsed() < MAX_TIME,
                "standard input has not ended after {MAX_TIME:?}, so it cannot be replayed; {ADVICE}"
            );
            file.write_all(&buffer[..count])
                .context("cannot keep the piped input; set TMPDIR to a folder with more room")?;
        }
        if size == 0 {
            return Ok(Self::Empty);
        }
        output::note(format_args!("replaying {} of piped input to every run", amount(size)));
        Ok(Self::File(file, 0))
    }

    pub fn rewound(&self) -> io::Result<Stdio> {
        let Self::File(file, start) = self else { return Ok(Stdio::null()) };
        let mut file = file.try_clone()?;
        file.seek(SeekFrom::Start(*start))?;
        Ok(file.into())
    }
}

/// Whether data or the end comes within `limit`.
pub fn is_readable(source: &impl AsRawFd, limit: Duration) -> bool {
    let mut event = libc::pollfd { fd: source.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: there is one writable event.
    unsafe { libc::poll(&mut event, 1, limit.as_millis() as i32) == 1 }
}

fn amount(bytes: u64) -> String {
    match bytes {
        1 => "1 byte".into(),
        ..0x10_0000 => format!("{bytes} bytes"),
        _ => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
    }
}
