//! A holder or a waiter, as `parkline sem list` shows it.

use std::ffi::OsString;
use std::time::SystemTime;

use clap::Parser;
use nix::unistd::Pid;
use parkline::permits::{Holding, Waiting};
use serde::Serialize;

use super::{family, run};
use crate::output;

/// `None` is what cannot be known.
#[derive(Serialize)]
pub struct Occupant {
    /// A waiter has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<u32>,
    /// How many permits a waiter wants.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    pub pid: u32,
    pub command: Option<String>,
    pub age_seconds: Option<u64>,
}

impl Occupant {
    pub fn holder(held: &Holding) -> Self {
        Self::new(Some(held.index), held.pid, held.is_local, held.since)
    }

    pub fn waiter(waiting: &Waiting) -> Self {
        let weight = Some(waiting.weight);
        Self { weight, ..Self::new(None, waiting.pid, waiting.is_local, Some(waiting.since)) }
    }

    fn new(index: Option<u32>, pid: u32, is_local: bool, since: Option<SystemTime>) -> Self {
        let words = is_local.then(|| family::command_line(Pid::from_raw(pid as i32))).flatten();
        let command = words.map(|words| output::command_line(&without_wrapper(words)));
        let age_seconds = since.map(|since| since.elapsed().unwrap_or_default().as_secs());
        Self { index, weight: None, pid, command, age_seconds }
    }

    /// The age in its two greatest units.
    pub fn age(&self) -> String {
        match self.age_seconds {
            None => "?".into(),
            Some(age @ ..60) => format!("{age}s"),
            Some(age @ ..3600) => format!("{}m{:02}s", age / 60, age % 60),
            Some(age @ ..86_400) => format!("{}h{:02}m", age / 3600, age / 60 % 60),
            Some(age) => format!("{}d{:02}h", age / 86_400, age / 3600 % 24),
        }
    }
}

/// The command that a `parkline sem run` was given, or else the words as they are.
fn without_wrapper(words: Vec<OsString>) -> Vec<OsString> {
    #[derive(Parser)]
    struct Wrapper {
        #[command(flatten)]
        args: run::Args,
    }
    match &words[..] {
        [_, sem, rest @ ..] if sem == "sem" && rest.first().is_some_and(|word| word == "run") => {
            Wrapper::try_parse_from(rest).map_or(words, |wrapper| wrapper.args.command)
        }
        _ => words,
    }
}
