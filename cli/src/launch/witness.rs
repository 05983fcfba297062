//! Tells a signal to parkline from one to its whole process group, which the program has had already.
//!
//! The witness is a process that stays in the group with every signal blocked. So a signal that is
//! pending for it was sent to the group.

use std::ffi::CStr;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, SysconfVar, chdir, getpgrp, setpgid, sysconf};

use super::signals::{self, Received};

/// How long to wait for an answer, as the witness may be stopped.
const PATIENCE: Duration = Duration::from_secs(1);
/// As a message's signal: it only names a process.
const MENTION: i32 = 0;

/// Dropping this ends the process.
pub struct Witness {
    pub id: Pid,
    answers: AtomicBool,
    channel: UnixStream,
}

/// The witness's end of the channel.
pub struct Questions<'a>(&'a UnixStream);

impl Witness {
    /// Starts a copy of this process, which must have one thread. The copy closes every descriptor but
    /// `kept`, and runs `life`. No plain `wait` sees it.
    pub fn start(
        name: &CStr,
        kept: Option<RawFd>,
        life: impl FnOnce(Questions),
    ) -> io::Result<Self> {
        let (channel, theirs) = UnixStream::pair()?;
        channel.set_read_timeout(Some(PATIENCE))?;
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let fork = |signal: i32| {
            // SAFETY: there is no other thread, and the child never returns.
            Errno::result(unsafe { libc::syscall(libc::SYS_clone, signal, 0, 0, 0, 0) })
        };
        // Its end raises no signal, except under qemu-user, which knows only the usual fork.
        let id = fork(0).or_else(|_| fork(libc::SIGCHLD));
        if id == Ok(0) {
            let _ = chdir("/");
            take_another_name(name);
            close_all_but([kept.unwrap_or(theirs.as_raw_fd()), theirs.as_raw_fd()]);
            life(Questions(&theirs));
            // SAFETY: leaves without running the parent's destructors.
            unsafe { libc::_exit(0) }
        }
        mask.thread_set_mask()?;
        Ok(Self { id: Pid::from_raw(id? as i32), answers: true.into(), channel })
    }

    /// For one that is never dropped.
    pub(super) fn end(&self) {
        let wait = |flags| waitpid(self.id, Some(WaitPidFlag::__WALL | flags));
        // Once it has been reaped, its id may be another's.
        if wait(WaitPidFlag::WNOHANG) == Ok(WaitStatus::StillAlive) {
            let _ = kill(self.id, Signal::SIGKILL);
            while wait(WaitPidFlag::empty()) == Err(Errno::EINTR) {}
        }
    }

    pub fn mention(&self, process: Pid) {
        self.tell(MENTION, process);
    }

    /// A witness that has been killed raises no SIGPIPE, and one that is stopped blocks nobody.
    fn tell(&self, signal: i32, process: Pid) -> bool {
        let message = [signal, process.as_raw()];
        let (start, length) = (message.as_ptr().cast(), size_of_val(&message));
        let flags = libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT;
        // SAFETY: the kernel reads within the message.
        unsafe { libc::send(self.channel.as_raw_fd(), start, length, flags) > 0 }
    }

    /// Whether the witness got the same signal, or `None` if it does not say.
    fn also_got(&self, received: Received) -> Option<bool> {
        let mut answer = [0];
        // The kernel signals a group under a lock that this call needs, so afterwards it is done.
        let _ = setpgid(Pid::from_raw(0), getpgrp());
        let answers = self.answers.load(Relaxed)
            && self.tell(received.signal as i32, received.sender)
            && (&self.channel).read_exact(&mut answer).is_ok();
        self.answers.store(answers, Relaxed);
        answers.then_some(answer == [1])
    }
}

/// Sends a signal to those of `children` that it has not reached already. Async-signal-safe.
pub fn forward(witness: Option<&Witness>, received: Received, children: &[Pid]) {
    // A terminal signals the whole group, but a hang-up may reach only the session's leader.
    let from_keyboard = received.is_from_kernel && received.signal != Signal::SIGHUP;
    let to_the_group = witness.and_then(|it| it.also_got(received)).unwrap_or(from_keyboard);
    for &child in children {
        if !to_the_group || nix::unistd::getpgid(Some(child)) != Ok(getpgrp()) {
            let _ = kill(child, received.signal);
        }
    }
}

/// Sends a signal that came before `child` was there, and so did not reach it in any case.
pub fn forward_early(witness: Option<&Witness>, received: Received, child: Pid) {
    forward(witness, received, &[]);
    let _ = kill(child, received.signal);
}

impl Drop for Witness {
    fn drop(&mut self) {
        self.end();
    }
}

impl Questions<'_> {
    /// Answers until parkline has gone, and passes on the processes that it mentions.
    pub fn answer(mut self, mut note: impl FnMut(Pid)) {
        let mut message = [0; 8];
        while self.0.read_exact(&mut message).is_ok() {
            let [signal, process] = [0, 1].map(|at| i32::from_ne_bytes(message.as_chunks().0[at]));
            let process = Pid::from_raw(process);
            if signal == MENTION {
                note(process);
            } else if let Ok(signal) = Signal::try_from(signal) {
                let pending = signals::next(signal.into(), Some(Duration::ZERO));
                let _ = self.0.write_all(&[pending.is_some_and(|it| it.sender == process).into()]);
            }
        }
    }
}

/// So that `pkill parkline` and `pkill -f` miss the witness. A signal that reached both it and
/// parkline would pass for one to the group, and the command would never get it.
fn take_another_name(name: &CStr) {
    unsafe extern "C" {
        /// glibc's copy of `argv[0]`.
        static program_invocation_name: *mut u8;
    }
    let _ = nix::sys::prctl::set_name(name);
    let length = std::env::args_os().map(|word| word.len() + 1).sum();
    // SAFETY: the kernel lays the arguments out end to end, and the witness reads them no more.
    let line = unsafe { std::slice::from_raw_parts_mut(program_invocation_name, length) };
    line.fill(0);
    line.iter_mut().zip(name.to_bytes()).take(length - 1).for_each(|(old, new)| *old = *new);
}

/// Lets go of the caller's pipes and files, whose other ends may be waiting for that.
fn close_all_but(mut kept: [RawFd; 2]) {
    kept.sort_unstable();
    for (first, last) in [(0, kept[0] - 1), (kept[0] + 1, kept[1] - 1), (kept[1] + 1, RawFd::MAX)] {
        // SAFETY: the witness uses no other descriptor again, and runs no destructor.
        if first <= last && unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) } != 0 {
            let limit = sysconf(SysconfVar::OPEN_MAX).ok().flatten().unwrap_or(1024).min(1 << 16);
            for descriptor in first..=last.min(limit as RawFd) {
                // SAFETY: as above.
                unsafe { libc::close(descriptor) };
            }
        }
    }
}
