//! The processes below this one: what they have used, and ending them all.
//!
//! Process groups would not do. A daemon leaves its group, and a program outside the terminal's
//! group cannot ask for a password. An orphan stays below a subreaper whatever it does.

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// A process in an uninterruptible sleep, or of another user, outlasts SIGKILL.
const KILL_PATIENCE: Duration = Duration::from_secs(5);

/// What processes used. Times are in seconds.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Usage {
    pub user: f64,
    pub system: f64,
    pub voluntary_switches: f64,
    pub involuntary_switches: f64,
}

impl From<libc::rusage> for Usage {
    fn from(usage: libc::rusage) -> Self {
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        Self {
            user: seconds(usage.ru_utime),
            system: seconds(usage.ru_stime),
            voluntary_switches: usage.ru_nvcsw as f64,
            involuntary_switches: usage.ru_nivcsw as f64,
        }
    }
}

impl Usage {
    /// Of `RUSAGE_SELF` or `RUSAGE_CHILDREN`.
    pub fn of(whom: libc::c_int) -> Self {
        // SAFETY: all zero is a valid `rusage`, and the call writes only to it.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(whom, &mut usage);
            usage.into()
        }
    }

    pub fn cpu(&self) -> f64 {
        self.user + self.system
    }

    pub fn switches(&self) -> f64 {
        self.voluntary_switches + self.involuntary_switches
    }
}

/// Makes this process the parent of its descendants' orphans.
pub fn adopt_orphans() {
    // Where this is refused, as under qemu-user, only orphans escape.
    let _ = nix::sys::prctl::set_child_subreaper(true);
}

/// Reaps a child that has ended, and gives its id and status. `Err` if there are no children.
pub fn reap() -> nix::Result<Option<(i32, i32)>> {
    let mut status = 0;
    // SAFETY: the call writes one int.
    let pid = nix::errno::Errno::result(unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) })?;
    Ok((pid != 0).then_some((pid, status)))
}

fn numbers_in(folder: &str) -> impl Iterator<Item = i32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

struct Stat {
    has_ended: bool,
    parent: i32,
    /// The CPU time of the children that it has waited for.
    children_seconds: f64,
}

fn stat(pid: i32) -> Option<Stat> {
    let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let line = String::from_utf8_lossy(&line);
    let fields: Vec<_> = line.rsplit_once(") ")?.1.split(' ').collect();
    // As proc(5) numbers them.
    let field = |number: usize| fields.get(number - 3)?.parse::<i64>().ok();
    Some(Stat {
        // The first thread is a zombie as soon as it exits, though others may run on.
        has_ended: fields[0] == "Z" && field(20)? <= 1,
        parent: field(4)? as i32,
        children_seconds: (field(16)? + field(17)?) as f64 * tick(),
    })
}

/// The seconds in `/proc`'s unit of time.
pub fn tick() -> f64 {
    // SAFETY: the call takes and returns a number.
    (unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as f64).recip()
}

/// The live processes below `root`, less those in `spared` and below them.
pub fn descendants(root: Pid, spared: &[Pid]) -> Vec<Pid> {
    // The ids in another pid namespace's `/proc` would name strangers.
    if fs::read_link("/proc/self").ok() != Some(Pid::this().to_string().into()) {
        return Vec::new();
    }
    let mut children = HashMap::<_, Vec<_>>::new();
    for (pid, stat) in numbers_in("/proc").filter_map(|pid| Some((Pid::from_raw(pid), stat(pid)?)))
    {
        if !stat.has_ended && !spared.contains(&pid) {
            children.entry(Pid::from_raw(stat.parent)).or_default().push(pid);
        }
    }
    let (mut found, mut next) = (children.remove(&root).unwrap_or_default(), 0);
    while let Some(pid) = found.get(next) {
        found.extend(children.remove(pid).unwrap_or_default());
        next += 1;
    }
    found
}

/// Sends SIGTERM to our descendants, and SIGKILL after `grace`. True if that was needed.
pub fn end_descendants(spared: &[Pid], grace: Duration) -> bool {
    let (started, mut told) = (Instant::now(), Vec::new());
    let mut has_killed = false;
    while started.elapsed() < grace + KILL_PATIENCE {
        let live = descendants(Pid::this(), spared);
        if live.is_empty() {
            break;
        }
        if started.elapsed() >= grace {
            has_killed = true;
            live.iter().for_each(|pid| _ = kill(*pid, Signal::SIGKILL));
        } else if !live.iter().any(|pid| told.contains(pid)) {
            // What they start meanwhile may be part of their shutdown, so it is told after them.
            for signal in [Signal::SIGTERM, Signal::SIGCONT] {
                live.iter().for_each(|pid| _ = kill(*pid, signal));
            }
            told = live;
        }
        std::thread::sleep(LOOK_INTERVAL);
    }
    has_killed
}

/// The CPU seconds of the processes below `root` so far, and the switches of their live threads.
pub fn used_below(root: Pid) -> (f64, f64) {
    let reaped = |pid: Pid| stat(pid.as_raw()).map_or(0.0, |stat| stat.children_seconds);
    let (mut cpu, mut switches) = (reaped(root), 0.0);
    for pid in descendants(root, &[]) {
        cpu += reaped(pid) + cpu_seconds(pid);
        for tid in numbers_in(&format!("/proc/{pid}/task")) {
            let status = fs::read(format!("/proc/{pid}/task/{tid}/status")).unwrap_or_default();
            let status = String::from_utf8_lossy(&status);
            let counts = status.lines().filter_map(|line| line.split_once("_ctxt_switches:"));
            switches += counts.filter_map(|(_, it)| it.trim().parse::<f64>().ok()).sum::<f64>();
        }
    }
    (cpu, switches)
}

/// Finer than the ticks in `/proc`.
fn cpu_seconds(pid: Pid) -> f64 {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the variable that it is given.
    unsafe {
        if libc::clock_getcpuclockid(pid.as_raw(), &mut clock) == 0 {
            libc::clock_gettime(clock, &mut time);
        }
    }
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
