//! What `/proc` says of a live thread. A thread's id works there as a process's does.

use std::fs;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

fn numbers_in(folder: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

pub fn processes() -> impl Iterator<Item = u32> {
    numbers_in("/proc")
}

pub fn threads(pid: u32) -> impl Iterator<Item = u32> {
    numbers_in(&format!("/proc/{pid}/task"))
}

/// The processes that this thread has started.
pub fn children(tid: u32) -> Vec<u32> {
    let list = fs::read_to_string(format!("/proc/{tid}/task/{tid}/children")).unwrap_or_default();
    list.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

pub fn executable(pid: u32) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{pid}/exe")).ok()
}

/// Whether any thread of the process has not exited.
pub fn is_running(pid: u32) -> bool {
    threads(pid).any(|tid| status(tid).is_some_and(|(_, state)| !"ZX".contains(state)))
}

/// Whether the thread sleeps in a call that only a signal ends.
pub fn is_paused(tid: u32) -> bool {
    let line = fs::read_to_string(format!("/proc/{tid}/task/{tid}/syscall")).unwrap_or_default();
    let mut words = line.split_whitespace();
    match words.next().and_then(|number| number.parse().ok()) {
        #[cfg(target_arch = "x86_64")]
        Some(libc::SYS_pause) => true,
        Some(libc::SYS_rt_sigsuspend) => true,
        // With no descriptors and no timeout, as `pause` is on aarch64.
        Some(libc::SYS_ppoll) => words.skip(1).take(2).eq(["0x0"; 2]),
        _ => false,
    }
}

/// Whether the process has a signal handler, other than for faults and for glibc's own signals.
pub fn handles_signals(pid: u32) -> bool {
    const UNASKED: [i32; 6] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, 32, 33];
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:"));
    let caught = caught.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let unasked: u64 = UNASKED.iter().map(|signal| 1 << (signal - 1)).sum();
    caught.is_none_or(|mask| mask & !unasked != 0)
}

/// True of a zombie too.
pub fn exists(tid: u32) -> bool {
    kill(Pid::from_raw(tid as i32), None) != Err(Errno::ESRCH)
}

/// A thread's name, and its state: `S` if asleep, `Z` if a zombie.
pub fn status(tid: u32) -> Option<(String, char)> {
    let line = fs::read(format!("/proc/{tid}/task/{tid}/stat")).ok()?;
    let line = String::from_utf8_lossy(&line);
    let (name, rest) = line.split_once('(')?.1.rsplit_once(") ")?;
    Some((name.into(), rest.chars().next()?))
}

/// The text of a process's list of mappings. It works even if the first thread has exited.
pub fn maps(pid: u32) -> String {
    let lists = threads(pid).take(2).filter_map(|tid| fs::read(format!("/proc/{tid}/maps")).ok());
    lists
        .map(|list| String::from_utf8_lossy(&list).into_owned())
        .find(|it| !it.is_empty())
        .unwrap_or_default()
}
