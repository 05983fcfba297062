//! What the tests of `parkline profile` share.
#![allow(dead_code)]

use std::process::Command;

use serde_json::Value;

use crate::support::{CommandExt, Printed, Sandbox};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs");

/// One of `programs/`, built as an ordinary optimized program.
pub struct Subject {
    pub sandbox: Sandbox,
    source: String,
}

impl Subject {
    pub fn new(file: &str, flags: &[&str]) -> Self {
        let (sandbox, source) = (Sandbox::new(), format!("{PROGRAMS}/{file}"));
        let mut compiler = sandbox.command(if file.ends_with(".c") { "cc" } else { "c++" });
        compiler.args(["-O2", "-g", "-fomit-frame-pointer", "-Wall", "-Wextra", "-Werror"]);
        compiler.args(["-pthread", &source, "-o", "subject"]).args(flags).ends_with(0);
        Self { sandbox, source }
    }

    pub fn command(&self, options: &[&str], scenario: &str) -> Command {
        let mut command = self.sandbox.parkline(&["profile", "--export-json=report.json"]);
        command.args(options).args(["--", "./subject", scenario]);
        command
    }

    #[track_caller]
    pub fn profile(&self, options: &[&str], scenario: &str, status: i32) -> (Value, Printed) {
        let printed = self.command(options, scenario).ends_with(status);
        (self.report(), printed)
    }

    pub fn report(&self) -> Value {
        serde_json::from_str(&self.sandbox.read("report.json")).unwrap()
    }

    /// The number of the line that has this comment.
    pub fn line(&self, comment: &str) -> usize {
        let endings = [format!("/* {comment} */"), format!("// {comment}")];
        let source = std::fs::read_to_string(&self.source).unwrap();
        source.lines().position(|line| endings.iter().any(|it| line.ends_with(it))).unwrap() + 1
    }
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// One text field of each element.
pub fn each<'a>(values: &'a Value, field: &str) -> Vec<&'a str> {
    list(values).iter().map(|value| value[field].as_str().unwrap_or("")).collect()
}

pub fn send(pid: u32, signal: nix::sys::signal::Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid as i32), signal).unwrap();
}

/// Reads a running command's standard error up to a line that has `part`.
pub fn await_line(child: &mut std::process::Child, part: &str) {
    use std::io::BufRead;
    let lines = std::io::BufReader::new(child.stderr.as_mut().unwrap()).lines();
    assert!(lines.map(Result::unwrap).any(|line| line.contains(part)), "no {part:?}");
}
