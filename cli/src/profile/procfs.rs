//! What `/proc` says of a live thread. A thread's id works there as a process's does.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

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

#[derive(PartialEq)]
pub struct FutexCall {
    line: String,
    /// Of the instruction that made it.
    pub address: u64,
}

/// The `futex` call that a thread sleeps in.
pub fn futex_call(tid: u32) -> Option<FutexCall> {
    let line = fs::read_to_string(format!("/proc/{tid}/task/{tid}/syscall")).ok()?;
    let mut words = line.split_whitespace();
    [libc::SYS_futex, libc::SYS_futex_waitv].contains(&words.next()?.parse().ok()?).then_some(())?;
    let address = u64::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok()?;
    Some(FutexCall { line, address })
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

struct Mapping {
    start: u64,
    end: u64,
    offset: u64,
    path: PathBuf,
}

pub struct Maps(Vec<Mapping>);

impl Maps {
    pub fn of(tid: u32) -> Self {
        let text = fs::read(format!("/proc/{tid}/maps")).unwrap_or_default();
        let parse = |line: &[u8]| {
            let fields: Vec<_> = line.splitn(6, |byte| *byte == b' ').collect();
            let number = |text: &str| u64::from_str_radix(text, 16).ok();
            let (start, end) = str::from_utf8(fields[0]).ok()?.split_once('-')?;
            let offset = number(str::from_utf8(fields.get(2)?).ok()?)?;
            let path = OsStr::from_bytes(fields.get(5).map_or(b"", |it| it.trim_ascii_start()));
            Some(Mapping { start: number(start)?, end: number(end)?, offset, path: path.into() })
        };
        Self(text.split(|byte| *byte == b'\n').filter_map(parse).collect())
    }

    /// Works even if the first thread has exited.
    pub fn of_process(pid: u32) -> Self {
        let mut maps = threads(pid).take(2).map(Self::of);
        maps.find(|maps| !maps.0.is_empty()).unwrap_or(Self(Vec::new()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, path: &str) -> bool {
        self.0.iter().any(|mapping| mapping.path == Path::new(path))
    }

    /// The file that `address` may belong to, and its distance from where that file starts.
    pub fn locate(&self, address: u64) -> Option<(&Path, u64)> {
        let mut at = self.0.iter().position(|it| (it.start..it.end).contains(&address))?;
        // Zeroed variables follow their file, in a mapping without a name.
        if self.0[at].path.as_os_str().is_empty() {
            at = at.checked_sub(1).filter(|before| self.0[*before].end == self.0[at].start)?;
        }
        let path = &self.0[at].path;
        // Small segments may share the file's first page.
        let same = self.0[..=at]
            .iter()
            .rev()
            .take_while(|it| it.path == *path || it.path == Path::new(""));
        let first = same.filter(|it| it.offset == 0 && it.path == *path).last()?;
        path.is_absolute().then_some((path, address - first.start))
    }
}
