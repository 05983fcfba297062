//! A command as the user gave it: a program and its arguments, or a line for the shell.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::launch::{self, Program};
use crate::{output, reach};

/// These make more of a line than one program with its arguments.
const OPERATORS: &[u8] = b"|&;()`\n";

pub struct Subject {
    pub program: Program,
    /// What messages call it.
    pub name: String,
    /// What a report calls it.
    pub title: String,
    /// Words that run it.
    pub words: Vec<OsString>,
    /// The program that a shell line consists of, if it is that simple.
    only_program: Option<Program>,
}

impl Subject {
    pub fn new(words: &[OsString]) -> anyhow::Result<Self> {
        match words {
            [line] if is_for_shell(line) => Ok(Self::shell(line)),
            _ => Ok(Self {
                program: Program::resolve(words)?,
                name: output::command_line(&words[..1]),
                title: output::command_line(words),
                words: words.to_vec(),
                only_program: None,
            }),
        }
    }

    pub fn shell(line: &OsStr) -> Self {
        // The shell joins a line that ends in a backslash to the next.
        let joined = line.to_string_lossy().split("\\\n").map(str::trim_start).collect::<String>();
        let joined = if line.to_str().is_some() { OsStr::new(&joined) } else { line };
        let mut words = joined.as_bytes().split(u8::is_ascii_whitespace);
        let first = words.find(|word| !word.is_empty() && *word != b"exec");
        let is_simple = !joined.as_bytes().iter().any(|byte| OPERATORS.contains(byte));
        let first = first.filter(|_| is_simple).map(|word| OsStr::from_bytes(word).to_owned());
        Self {
            program: Program::shell(line),
            name: output::command_line(&[line]),
            title: output::escape(joined),
            words: vec!["sh".into(), "-c".into(), line.into()],
            only_program: first.and_then(|word| Program::resolve(&[word]).ok()),
        }
    }

    /// Fails, with advice, if the preload cannot take over its locks.
    pub fn require_reach(&self) -> anyhow::Result<()> {
        reach::require(self.only_program.as_ref().unwrap_or(&self.program))
    }
}

fn is_for_shell(word: &OsStr) -> bool {
    let is_special = |byte: &u8| OPERATORS.contains(byte) || b" \t<>$*?".contains(byte);
    word.as_bytes().iter().any(is_special)
        && !Path::new(word).exists()
        && launch::find(word).is_err()
}
