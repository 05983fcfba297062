//! What a program printed. It goes to a file, as draining a pipe would compete for the processor.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use anyhow::Context;

use crate::output;

const TAIL_LINES: usize = 10;
const TAIL_BYTES: u64 = 4096;
const BLOCK: u64 = 1 << 16;
/// How much of a line is quoted, before and after a difference.
const EXCERPT: usize = 60;

pub fn temporary_file() -> anyhow::Result<File> {
    tempfile::tempfile().context("cannot create a temporary file; set TMPDIR to a writable folder")
}

pub struct Capture(File);

/// Where two outputs first differ.
pub struct Difference {
    pub line: usize,
    pub excerpts: [String; 2],
}

impl Capture {
    pub fn new() -> anyhow::Result<Self> {
        temporary_file().map(Self)
    }

    pub fn stream(&self) -> io::Result<Stdio> {
        Ok(self.0.try_clone()?.into())
    }

    /// Leaves the offset alone, which a writer may still be using.
    fn read(&self, start: u64, limit: u64) -> io::Result<Vec<u8>> {
        let left = self.0.metadata()?.len().saturating_sub(start);
        let mut bytes = vec![0; left.min(limit) as usize];
        self.0.read_exact_at(&mut bytes, start)?;
        Ok(bytes)
    }

    pub fn tail(&self, limit: u64) -> io::Result<Vec<u8>> {
        self.read(self.0.metadata()?.len().saturating_sub(limit), limit)
    }

    /// Copies it all to standard error.
    pub fn show(&self) -> io::Result<()> {
        for start in (0..self.0.metadata()?.len()).step_by(BLOCK as usize) {
            io::Write::write_all(&mut io::stderr(), &self.read(start, BLOCK)?)?;
        }
        Ok(())
    }

    /// "`name` ended with" and the last lines, on a new line; or nothing if there are none.
    pub fn last_words(&self, name: &str) -> String {
        let tail = self.tail(TAIL_BYTES).unwrap_or_default();
        let tail = tail.trim_ascii_end();
        if tail.is_empty() {
            return String::new();
        }
        let lines: Vec<_> = tail.rsplit(|byte| *byte == b'\n').take(TAIL_LINES).collect();
        let lines = lines.iter().rev().map(|line| output::escape(OsStr::from_bytes(line)));
        lines.fold(format!("\n{name} ended with:"), |text, line| text + "\n  | " + &line)
    }

    pub fn difference(&self, other: &Self) -> io::Result<Option<Difference>> {
        let (mut offset, mut line) = (0, 1);
        loop {
            let (ours, theirs) = (self.read(offset, BLOCK)?, other.read(offset, BLOCK)?);
            let same = ours.iter().zip(&theirs).take_while(|(one, other)| one == other).count();
            line += ours[..same].iter().filter(|byte| **byte == b'\n').count();
            offset += same as u64;
            if ours != theirs {
                let excerpts = [self.excerpt(offset)?, other.excerpt(offset)?];
                return Ok(Some(Difference { line, excerpts }));
            }
            if ours.is_empty() {
                return Ok(None);
            }
        }
    }

    /// The part of a line that is around `offset`.
    fn excerpt(&self, offset: u64) -> io::Result<String> {
        let start = offset.saturating_sub(EXCERPT as u64);
        let (before, after) =
            (self.read(start, offset - start)?, self.read(offset, EXCERPT as u64)?);
        let is_newline = |byte: &u8| *byte == b'\n';
        let halves = [before.rsplit(is_newline).next(), after.split(is_newline).next()];
        let text =
            output::escape(OsStr::from_bytes(&halves.map(Option::unwrap_or_default).concat()));
        Ok(if after.is_empty() { text + "(the end)" } else { text })
    }
}
