//! What the tests of `parkline compare` share.
#![allow(dead_code)]

use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::support::{CommandExt, Sandbox};

/// Sets `$side` to "glibc" or "parkline".
pub const SIDE: &str = "side=glibc; grep -q libparkline_preload /proc/$$/maps && side=parkline";

/// Compares a shell script that knows its `$side`, with no recorded run.
pub fn compare(sandbox: &Sandbox, options: &[&str], script: &str) -> Command {
    let mut command = sandbox.parkline(&["compare", "--no-explain"]);
    command.args(options).args(["--", "sh", "-c", &format!("{SIDE}; {script}")]);
    command
}

#[track_caller]
pub fn json(mut command: Command) -> Value {
    serde_json::from_str(&command.ends_with(0).stdout).unwrap()
}

pub fn await_file(sandbox: &Sandbox, name: &str) {
    while !sandbox.path(name).exists() {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether any of the processes whose ids are in a file still runs.
pub fn any_runs(sandbox: &Sandbox, name: &str) -> bool {
    let pids = sandbox.read(name);
    assert!(!pids.trim().is_empty());
    let stat = |pid| std::fs::read_to_string(format!("/proc/{pid}/stat")).ok();
    pids.split_whitespace().filter_map(stat).any(|stat| !stat.contains(") Z "))
}

#[track_caller]
pub fn assert_gone(sandbox: &Sandbox, name: &str) {
    assert!(!any_runs(sandbox, name), "one of these still runs: {}", sandbox.read(name));
}
