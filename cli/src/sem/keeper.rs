//! Keeps a permit held for as long as a command lives, whatever else is killed.
//!
//! Three processes each keep the permit's holder alive, and none passes that on to its children:
//!
//! | Process | Until | Covers |
//! |---|---|---|
//! | The wrapper | It gives the permit back | The ordinary case |
//! | The keeper, a fork in a session of its own | The command ends | A killed wrapper |
//! | The command | It ends, or closes an inherited descriptor | Both being killed |
//!
//! Each takes its lock, and then hears from or is heard by the one before it, so there is no gap.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::signal::{SigSet, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, SysconfVar, chdir, fork, getpid, setsid, sysconf};
use parkline::permits::{Deputy, Permit};

use crate::launch::ExitWatch;

/// The keeper process. Dropping this waits for it, so the command must have ended.
pub struct Keeper {
    id: Pid,
    link: Arc<(Deputy, UnixStream)>,
}

impl Keeper {
    /// The process must have a single thread.
    pub fn start(permit: &Permit) -> Result<Self> {
        let deputy = permit.deputy()?;
        let (ours, theirs) = UnixStream::pair()?;
        // SAFETY: there is no other thread, and the child never returns.
        match unsafe { fork() }? {
            ForkResult::Child => {
                let failed = keep(&deputy, &theirs).is_err();
                // SAFETY: leaves without running the wrapper's destructors.
                unsafe { libc::_exit(failed.into()) }
            }
            ForkResult::Parent { child } => {
                drop(theirs);
                let keeper = Self { id: child, link: Arc::new((deputy, ours)) };
                (&keeper.link.1).read_exact(&mut [0])?;
                Ok(keeper)
            }
        }
    }

    /// Makes `command` wait, before it starts, until the keeper is watching it.
    pub fn watch(&self, command: &mut Command) {
        let link = self.link.clone();
        let report = move || {
            let (deputy, channel) = &*link;
            let mut channel: &UnixStream = channel;
            // SAFETY: this is a forked child on its way to `exec`.
            unsafe { deputy.stand_in() }?;
            channel.write_all(&getpid().as_raw().to_ne_bytes())?;
            channel.read_exact(&mut [0])
        };
        // SAFETY: `report` makes only async-signal-safe calls.
        unsafe { command.pre_exec(report) };
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // Ends a keeper that has no command to watch.
        let _ = self.link.1.shutdown(std::net::Shutdown::Both);
        while waitpid(self.id, None) == Err(Errno::EINTR) {}
    }
}

/// The keeper's life.
fn keep(deputy: &Deputy, mut channel: &UnixStream) -> io::Result<()> {
    SigSet::all().thread_block()?;
    setsid()?;
    let _ = chdir("/");
    // First, as an outer `sem run` may have left a descriptor whose closing would drop the lock.
    let [one, other] = deputy.descriptors();
    close_all_but([one, other, channel.as_raw_fd()]);
    // SAFETY: this is a forked child, which ends in `_exit`.
    unsafe { deputy.stand_in() }?;
    channel.write_all(&[0])?;

    let mut id = [0; 4];
    channel.read_exact(&mut id)?;
    let command = Pid::from_raw(i32::from_ne_bytes(id));
    let exit = ExitWatch::new(command.as_raw() as u32);
    channel.write_all(&[0])?;

    if !(exit.works() && exit.sleep(Duration::MAX)) {
        while kill(command, None) != Err(Errno::ESRCH) {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    Ok(())
}

/// Lets go of the caller's pipes and files, whose other ends may be waiting for that.
fn close_all_but(kept: [RawFd; 3]) {
    let listed = std::fs::read_dir("/proc/self/fd").map(|folder| {
        folder.filter_map(|file| file.ok()?.file_name().to_str()?.parse().ok()).collect::<Vec<_>>()
    });
    let open = listed.unwrap_or_else(|_| {
        let limit = sysconf(SysconfVar::OPEN_MAX).ok().flatten().unwrap_or(1024);
        (0..limit.min(1 << 16) as RawFd).collect()
    });
    for descriptor in open.into_iter().filter(|descriptor| !kept.contains(descriptor)) {
        // SAFETY: the keeper uses no other descriptor again, and runs no destructor.
        unsafe { libc::close(descriptor) };
    }
}
