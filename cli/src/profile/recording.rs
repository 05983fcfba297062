//! The memory that the records live in. It has no name in any folder, so nothing is left behind.

use std::ffi::OsStr;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::procfs;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::Pid;
use parkline::sys::clock;
use parkline_trace::{FORMAT, Nanos, TICK, Trace, VARIABLE};

/// The longest that the tick can stand still, when a busy program suddenly stops waiting.
const LONGEST_SLEEP: Nanos = 8 * TICK;

/// Advances the tick while the program's waiters do not, and takes long waits out of the sample. Each
/// wake-up here takes a processor from the program.
fn keep_time(trace: &Trace) {
    let (header, mut sleep, mut weighed_at) = (&trace.header, TICK, 0);
    while header.closed.load(Relaxed) == 0 {
        std::thread::sleep(Duration::from_nanos(sleep));
        let now = clock::now();
        let lag = now.saturating_sub(header.tick.load(Relaxed));
        header.advance(now);
        let is_kept_by_others = lag < sleep.min(2 * TICK);
        sleep = if is_kept_by_others { (2 * sleep).min(LONGEST_SLEEP) } else { TICK };
        if now - weighed_at >= LONGEST_SLEEP {
            weighed_at = now;
            trace.live_threads().for_each(|(_, _, thread)| trace.make_exact(thread, now));
        }
    }
}

pub struct Recording {
    file: File,
    /// What `/proc` calls the file. No other run has the same name.
    name: String,
    trace: &'static Trace,
}

impl Recording {
    pub fn new(records_order: bool) -> anyhow::Result<Self> {
        const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<Trace>()).unwrap();
        let name = format!("parkline-profile-{}-{}", std::process::id(), clock::now());
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(name.as_str(), flags)?);
        file.set_len(SIZE.get() as u64)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW))?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the file cannot shrink, any bytes are a valid `Trace`, and it stays mapped.
        let trace: &Trace =
            unsafe { mmap(None, SIZE, access, MapFlags::MAP_SHARED, &file, 0)?.cast().as_ref() };
        trace.header.format.store(FORMAT, Relaxed);
        trace.header.records_order.store(records_order.into(), Relaxed);
        trace.header.tick.store(clock::now(), Relaxed);
        // The thread inherits a full mask, which leaves every signal to the one that forwards them.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let spawned = std::thread::Builder::new().spawn(|| keep_time(trace));
        mask.thread_set_mask()?;
        spawned?;
        Ok(Self { file, name: format!("/memfd:{name} (deleted)"), trace })
    }

    pub fn trace(&self) -> &'static Trace {
        self.trace
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Tells `command` and its descendants where to record. They inherit no descriptor.
    pub fn offer_to(&self, command: &mut Command) {
        let (pid, descriptor) = (std::process::id(), self.file.as_raw_fd());
        let setting = format!("/proc/{pid}/fd/{descriptor} {}", self.name);
        command.env(OsStr::from_bytes(VARIABLE.to_bytes()), setting);
    }

    /// Kills `child`, which must not have been reaped, and every process that maps the records.
    pub fn kill_participants(&self, child: Option<u32>) {
        let mut killed = vec![std::process::id()];
        let mut found = Vec::from_iter(child);
        // One may fork before its turn comes.
        loop {
            for pid in found {
                kill_process(pid);
                killed.push(pid);
            }
            let takes_part = |pid: &u32| procfs::maps(*pid).contains(&self.name);
            found = procfs::processes()
                .filter(|pid| !killed.contains(pid))
                .filter(takes_part)
                .collect();
            if found.is_empty() {
                return;
            }
        }
    }
}

pub fn kill_process(pid: u32) {
    let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
}
