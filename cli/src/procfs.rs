//! What `/proc` says of a live thread. A thread's id works there as a process's does.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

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
    threads(pid).any(|tid| status(tid).is_some_and(|it| !"ZX".contains(it.state)))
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
    let caught = status(pid).map(|it| it.caught);
    let unasked: u64 = UNASKED.iter().map(|signal| 1 << (signal - 1)).sum();
    caught.is_none_or(|mask| mask & !unasked != 0)
}

/// True of a zombie too.
pub fn exists(tid: u32) -> bool {
    kill(Pid::from_raw(tid as i32), None) != Err(Errno::ESRCH)
}

/// The text of a process's list of mappings. It works even if the first thread has exited.
pub fn maps(pid: u32) -> String {
    let lists = threads(pid).take(2).filter_map(|tid| fs::read(format!("/proc/{tid}/maps")).ok());
    lists
        .map(|list| String::from_utf8_lossy(&list).into_owned())
        .find(|it| !it.is_empty())
        .unwrap_or_default()
}

#[derive(Default)]
pub struct Status {
    pub name: String,
    pub process: u32,
    pub parent: u32,
    /// Masks of signals.
    pub ignored: u64,
    pub caught: u64,
    /// `R` if it can run, `S` if asleep, `T` or `t` if stopped, `Z` if it has exited.
    pub state: char,
    /// Its id in its own pid namespace, which is what its locks record.
    pub own_tid: u32,
    pub switches: u64,
}

/// A field as proc(5) numbers them.
pub fn stat_field(pid: u32, number: usize) -> Option<u64> {
    stat(pid)?.get(number - 3)?.parse().ok()
}

/// The fields from the third on.
fn stat(pid: u32) -> Option<Vec<String>> {
    let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(String::from_utf8_lossy(&line).rsplit_once(") ")?.1.split(' ').map(Into::into).collect())
}

/// A time just before a process started.
pub fn birth(pid: u32) -> Option<SystemTime> {
    let uptime: f64 = fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
    let age = uptime - stat_field(pid, 22)? as f64 * tick();
    SystemTime::now().checked_sub(Duration::try_from_secs_f64(age + 0.05).ok()?)
}

/// Of a thread of any process.
pub fn status(tid: u32) -> Option<Status> {
    let mut text = [0; 1 << 13];
    let size = File::open(format!("/proc/{tid}/status")).ok()?.read_at(&mut text, 0).ok()?;
    // Thousands of supplementary groups make it longer.
    let whole =
        (size == text.len()).then(|| fs::read(format!("/proc/{tid}/status")).ok()).flatten();
    let text = String::from_utf8_lossy(whole.as_deref().unwrap_or(&text[..size]));
    let mut status = Status { state: 'X', own_tid: tid, ..Status::default() };
    for (key, value) in text.lines().filter_map(|line| line.split_once(":\t")) {
        match key {
            "Name" => status.name = value.into(),
            "State" => status.state = value.chars().next()?,
            "Tgid" => status.process = value.parse().ok()?,
            "PPid" => status.parent = value.parse().ok()?,
            "SigIgn" => status.ignored = u64::from_str_radix(value, 16).ok()?,
            "SigCgt" => status.caught = u64::from_str_radix(value, 16).ok()?,
            "NSpid" => status.own_tid = value.rsplit('\t').next()?.parse().ok()?,
            "voluntary_ctxt_switches" | "nonvoluntary_ctxt_switches" => {
                status.switches += value.parse::<u64>().ok()?;
            }
            _ => {}
        }
    }
    (status.process != 0).then_some(status)
}

/// The seconds in `/proc`'s unit of time.
pub fn tick() -> f64 {
    // SAFETY: the call takes and returns a number.
    (unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as f64).recip()
}

/// False where `/proc` is missing, or is another pid namespace's and would name strangers.
pub fn is_ours() -> bool {
    fs::read_link("/proc/self").ok() == Some(Pid::this().to_string().into())
}

/// The live processes below `root`, less those in `spared` and below them.
pub fn descendants(root: Pid, spared: &[Pid]) -> Vec<Pid> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for (pid, stat) in processes().filter_map(|pid| Some((Pid::from_raw(pid as i32), stat(pid)?))) {
        // The first thread is a zombie as soon as it exits, though others may run on.
        let has_ended = stat[0] == "Z"
            && stat.get(20 - 3).is_none_or(|threads| threads == "1" || threads == "0");
        if let (Some(Ok(parent)), false) =
            (stat.get(4 - 3).map(|it| it.parse()), has_ended || spared.contains(&pid))
        {
            children.entry(Pid::from_raw(parent)).or_default().push(pid);
        }
    }
    let (mut found, mut next) =
        (children.remove(&root).filter(|_| is_ours()).unwrap_or_default(), 0);
    while let Some(pid) = found.get(next) {
        found.extend(children.remove(pid).unwrap_or_default());
        next += 1;
    }
    found
}
