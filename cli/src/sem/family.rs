//! What `/proc` says of processes. Where it is missing, or another PID namespace's, it says nothing.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::sync::LazyLock;

use nix::unistd::{Pid, getpid, getsid};

use crate::procfs::{self, Status};

static IS_OURS: LazyLock<bool> = LazyLock::new(procfs::is_ours);

fn read(process: Pid, file: &str) -> Option<Vec<u8>> {
    IS_OURS.then(|| fs::read(format!("/proc/{process}/{file}")).ok())?
}

fn status(process: Pid) -> Option<Status> {
    IS_OURS.then(|| procfs::status(process.as_raw() as u32))?
}

fn parent(process: Pid) -> Option<Pid> {
    Some(status(process)?.parent as i32).filter(|id| *id != 0).map(Pid::from_raw)
}

/// A process, its parent, and so on.
pub fn lineage(process: Pid) -> impl Iterator<Item = Pid> {
    std::iter::successors(Some(process), |process| parent(*process))
}

/// The children of a process's first thread, oldest first.
pub fn children(process: Pid) -> Vec<Pid> {
    let parse = |id: &str| id.parse().ok().map(Pid::from_raw);
    if let Some(list) = read(process, &format!("task/{process}/children")) {
        return String::from_utf8_lossy(&list).split_whitespace().filter_map(parse).collect();
    }
    let all = procfs::processes().map(|id| Pid::from_raw(id as i32));
    all.filter(|child| parent(*child) == Some(process)).collect()
}

/// The child that a process is waiting for, as a shell does for its foreground command.
pub fn awaited_child(process: Pid) -> Option<Pid> {
    (read(process, "wchan")? == b"do_wait").then(|| children(process).pop())?
}

/// Whether one of the caller's descendants has shown that it is meant to outlive its job: it has a
/// session of its own, or ignores the keyboard's signals as a shell's `&` makes it.
pub fn is_background(process: Pid) -> bool {
    const KEYBOARD: u64 = 1 << (libc::SIGINT - 1) | 1 << (libc::SIGQUIT - 1);
    let is_deaf = |process| status(process).is_some_and(|it| it.ignored & KEYBOARD == KEYBOARD);
    getsid(Some(process)) != getsid(None) || (is_deaf(process) && !is_deaf(getpid()))
}

/// The paths of the deleted files that a process has mapped.
pub fn deleted_files(process: Pid) -> Vec<String> {
    let maps = read(process, "maps").unwrap_or_default();
    let path = |line: &str| Some(line[line.find('/')?..].strip_suffix(" (deleted)")?.to_owned());
    String::from_utf8_lossy(&maps).lines().filter_map(path).collect()
}

/// A process's command line, unless it has none that the caller may read.
pub fn command_line(process: Pid) -> Option<Vec<OsString>> {
    let line = read(process, "cmdline").filter(|line| !line.is_empty())?;
    let words = line.strip_suffix(b"\0").unwrap_or(&line).split(|byte| *byte == 0);
    Some(words.map(|word| OsString::from_vec(word.to_vec())).collect())
}
