//! Keeps a permit held for as long as a job lives, whatever else is killed.
//!
//! Three processes each keep the permit's holder alive, and none passes that on to its children:
//!
//! | Process | Through | Covers |
//! |---|---|---|
//! | The wrapper | Its handle | The ordinary case |
//! | The keeper, a fork of the wrapper | A second lock | A killed wrapper |
//! | The command | A lock of its own, and its id in the permit's note | Both being killed, or a keeper yet to start |
//!
//! The keeper is also a witness. It stays in the wrapper's process group with every signal blocked,
//! so a signal that is pending for it was sent to the group.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, SysconfVar, chdir, fork, setsid, sysconf};
use parkline::permits::Deputy;

use super::family;
use super::signals::{self, Received};
use crate::launch::ExitWatch;

/// How long the wrapper waits for the keeper's answer, as the keeper may be stopped.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often a keeper that has lost its wrapper looks at the job.
const GLANCE: Duration = Duration::from_millis(50);

/// As a message's signal: keep the permit for this process.
const WATCH: i32 = 0;

/// The keeper process. Dropping this ends it.
pub struct Keeper {
    /// `None` once it has been reaped.
    id: Option<Pid>,
    answers: bool,
    channel: UnixStream,
}

impl Keeper {
    /// The process must have a single thread.
    pub fn start(deputy: &Deputy) -> Result<Self> {
        let lock = deputy.second_lock()?;
        let (ours, theirs) = UnixStream::pair()?;
        // SAFETY: there is no other thread, and the child never returns.
        match unsafe { fork() }? {
            ForkResult::Child => {
                keep(deputy, lock.as_raw_fd(), &theirs);
                // SAFETY: leaves without running the wrapper's destructors.
                unsafe { libc::_exit(0) }
            }
            ForkResult::Parent { child } => {
                Ok(Self { id: Some(child), answers: true, channel: ours })
            }
        }
    }

    pub fn id(&self) -> Option<Pid> {
        self.id
    }

    /// Notes that the caller has reaped `child`, which may be the keeper.
    pub fn note_reaped(&mut self, child: Pid) {
        self.id.take_if(|id| *id == child);
    }

    /// Has the permit kept until `process` ends.
    pub fn watch(&self, process: Pid) {
        self.tell(WATCH, process);
    }

    /// A keeper that has been killed raises no SIGPIPE, and one that is stopped blocks nobody.
    fn tell(&self, signal: i32, process: Pid) -> bool {
        let message = [signal, process.as_raw()];
        let (start, length) = (message.as_ptr().cast(), size_of_val(&message));
        let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
        // SAFETY: the kernel reads within the message.
        unsafe { libc::send(self.channel.as_raw_fd(), start, length, flags) > 0 }
    }

    /// Whether the keeper got the same signal, or `None` if it does not say.
    pub fn also_got(&mut self, received: Received) -> Option<bool> {
        let (mut channel, mut answer) = (&self.channel, [0]);
        // The kernel signals a group under a lock that this call needs, so afterwards it is done.
        let _ = nix::unistd::setpgid(Pid::from_raw(0), nix::unistd::getpgrp());
        self.answers = self.answers
            && channel.set_read_timeout(Some(PATIENCE)).is_ok()
            && self.tell(received.signal as i32, received.sender)
            && channel.read_exact(&mut answer).is_ok();
        self.answers.then_some(answer == [1])
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let _ = kill(id, Signal::SIGKILL);
            while waitpid(id, None) == Err(Errno::EINTR) {}
        }
    }
}

/// The keeper's life.
fn keep(deputy: &Deputy, lock: RawFd, mut channel: &UnixStream) {
    let _ = SigSet::all().thread_block();
    let _ = chdir("/");
    take_another_name();
    close_all_but([lock, channel.as_raw_fd()]);
    deputy.mark();

    let (mut job, mut message) = (Vec::new(), [0; 8]);
    while channel.read_exact(&mut message).is_ok() {
        let [signal, process] = [0, 1].map(|at| i32::from_ne_bytes(message.as_chunks().0[at]));
        let process = Pid::from_raw(process);
        if signal == WATCH {
            job.push((process, ExitWatch::new(process.as_raw() as u32)));
        } else if let Ok(signal) = Signal::try_from(signal) {
            let pending = signals::next(signal.into(), Some(Duration::ZERO));
            let _ = channel.write_all(&[pending.is_some_and(|it| it.sender == process).into()]);
        }
    }

    // The wrapper has been killed, and with it the means to adopt the job's orphans.
    let _ = setsid();
    while let Some((process, exit)) = job.pop() {
        let mut awaited = family::awaited_child(process);
        while !exit.sleep(GLANCE) && (exit.works() || kill(process, None) != Err(Errno::ESRCH)) {
            awaited = family::awaited_child(process);
        }
        job.extend(awaited.map(|child| (child, ExitWatch::new(child.as_raw() as u32))));
    }
}

/// So that `pkill parkline` and `pkill -f` miss the keeper. A signal that reached both it and the
/// wrapper would pass for one to the group, and the command would never get it.
fn take_another_name() {
    const NAME: &std::ffi::CStr = c"permit-keeper";
    unsafe extern "C" {
        /// glibc's copy of `argv[0]`.
        static program_invocation_name: *mut u8;
    }
    let _ = nix::sys::prctl::set_name(NAME);
    let length = std::env::args_os().map(|word| word.len() + 1).sum();
    // SAFETY: the kernel lays the arguments out end to end, and the keeper reads them no more.
    let line = unsafe { std::slice::from_raw_parts_mut(program_invocation_name, length) };
    line.fill(0);
    line.iter_mut().zip(NAME.to_bytes()).take(length - 1).for_each(|(old, new)| *old = *new);
}

/// Lets go of the caller's pipes and files, whose other ends may be waiting for that.
fn close_all_but(mut kept: [RawFd; 2]) {
    kept.sort_unstable();
    for (first, last) in [(0, kept[0] - 1), (kept[0] + 1, kept[1] - 1), (kept[1] + 1, RawFd::MAX)] {
        // SAFETY: the keeper uses no other descriptor again, and runs no destructor.
        if first <= last && unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) } != 0 {
            let limit = sysconf(SysconfVar::OPEN_MAX).ok().flatten().unwrap_or(1024).min(1 << 16);
            for descriptor in first..=last.min(limit as RawFd) {
                // SAFETY: as above.
                unsafe { libc::close(descriptor) };
            }
        }
    }
}
