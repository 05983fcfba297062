//! The processes below this one: what they have used, and ending them all.
//!
//! Process groups would not do. A daemon leaves its group, and a program outside the terminal's
//! group cannot ask for a password. An orphan stays below a subreaper whatever it does.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::procfs;
pub use crate::procfs::{descendants, tick};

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
    // The user and the system time of the children that it has waited for.
    let ticks = |pid: Pid| {
        [16, 17].map(|field| procfs::stat_field(pid.as_raw() as u32, field).unwrap_or(0))
    };
    let reaped = |pid: Pid| ticks(pid).iter().sum::<u64>() as f64 * tick();
    let (mut cpu, mut switches) = (reaped(root), 0.0);
    for pid in descendants(root, &[]) {
        cpu += reaped(pid) + cpu_seconds(pid);
        let threads = procfs::threads(pid.as_raw() as u32).filter_map(procfs::status);
        switches += threads.map(|it| it.switches as f64).sum::<f64>();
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
