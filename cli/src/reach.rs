//! Whether the preload can take over a program's locks.
//!
//! This sees the program and its `#!` interpreters, not what they start or load later. A file that
//! cannot be read or understood counts as within reach: the kernel has the last word on it.

mod elf;
mod privilege;
mod reason;

use std::ffi::OsStr;
use std::fmt;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::file::open_regular;
use crate::launch::{self, Program};
use crate::{output, preload};
pub use reason::Reason;

/// Linux gives up on a longer chain of interpreters, and reads this much of a `#!` line.
const MAX_INTERPRETERS: usize = 5;
const MAX_SHEBANG: u64 = 256;

/// Why a program is out of reach. Displays as "FILE is ...".
#[derive(Debug)]
pub struct Obstacle {
    pub reason: Reason,
    file: PathBuf,
    is_interpreter: bool,
}

impl Obstacle {
    /// What the user can do about it.
    pub fn advice(&self) -> &'static str {
        match self.reason {
            Reason::Static => "link it dynamically, or build it with libparkline.a",
            Reason::Setuid | Reason::Setgid | Reason::Capabilities => {
                "run it as a user who already has those privileges, or link it with -lparkline"
            }
            Reason::Musl => "use a build for glibc",
            Reason::Bits32 | Reason::ForeignArchitecture => "use a native 64-bit build",
            Reason::Sanitizer => "build it without -fsanitize, or link it with -lparkline",
            Reason::PreloadedSanitizer => "take the sanitizer out of LD_PRELOAD",
            Reason::OwnLocks => "build it without them; a sanitizer's runtime is the usual source",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let role = if self.is_interpreter { "the script's interpreter " } else { "" };
        let problem = match self.reason {
            Reason::Static => "is statically linked, so it loads no preload",
            Reason::Setuid => "is setuid, so the loader ignores the preload",
            Reason::Setgid => "is setgid, so the loader ignores the preload",
            Reason::Capabilities => "has file capabilities, so the loader ignores the preload",
            Reason::Musl => "is built for musl, and the preload needs glibc",
            Reason::Bits32 => "is a 32-bit program, and the preload is 64-bit",
            Reason::ForeignArchitecture => "is built for another architecture than the preload",
            Reason::Sanitizer => "is built with a sanitizer, whose runtime must come first",
            Reason::PreloadedSanitizer => "gets a sanitizer from LD_PRELOAD, which must come first",
            Reason::OwnLocks => "defines its own pthread locks, which come before the preload's",
        };
        write!(formatter, "{role}{} {problem}", output::escape(&self.file))
    }
}

/// What keeps the preload from `program`, if anything does.
pub fn check(program: &Program) -> Option<Obstacle> {
    let mut file = program.path().to_owned();
    for depth in 0..=MAX_INTERPRETERS {
        if let Some(next) = interpreter(&file) {
            file = next;
            continue;
        }
        let reason = privilege::check(&file).or_else(|| elf::check(&file)).or_else(|| {
            let is_sanitizer =
                |library: &PathBuf| elf::is_sanitizer(library.as_os_str().as_bytes());
            preload::others().iter().any(is_sanitizer).then_some(Reason::PreloadedSanitizer)
        })?;
        return Some(Obstacle { reason, file, is_interpreter: depth > 0 });
    }
    None
}

/// Fails, with advice, if `program` is out of reach.
pub fn require(program: &Program) -> anyhow::Result<()> {
    match check(program) {
        Some(obstacle) => anyhow::bail!("{obstacle}; {}", obstacle.advice()),
        None => Ok(()),
    }
}

/// The program that runs `script`, seeing through `#!/usr/bin/env NAME`.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    open_regular(script)?.take(MAX_SHEBANG).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|byte| *byte == b'\n').next()?;
    let mut words = line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
    let first = PathBuf::from(OsStr::from_bytes(words.next()?));
    if !first.ends_with("env") {
        return Some(first);
    }
    let is_setting = |word: &[u8]| word.contains(&b'=') && !word.starts_with(b"PATH=");
    let name = words.find(|word| *word != b"-S" && !is_setting(word));
    name.and_then(|name| launch::find(OsStr::from_bytes(name)).ok()).or(Some(first))
}
