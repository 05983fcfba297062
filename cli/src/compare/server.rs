//! A server that never outlives its run.
//!
//! A forked keeper starts it, and adopts it if it daemonizes. The keeper ends all of the server's
//! processes when its socket to parkline closes, so that happens even if parkline is killed.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, setsid};
use serde::{Deserialize, Serialize};

use super::family::{self, Usage};
use super::input::is_readable;
use crate::launch::Fate;

/// How long a server has to exit after SIGTERM.
pub const GRACE: Duration = Duration::from_secs(10);

/// What the keeper sends before it exits.
#[derive(Default, Serialize, Deserialize)]
struct Account {
    /// The status of a server that ended unasked, or that crashed while it stopped.
    death: Option<i32>,
    was_killed: bool,
    usage: Usage,
}

/// What a server used from when it was ready until it had exited.
#[derive(Clone, Copy)]
pub struct Served {
    pub cpu: f64,
    pub switches: f64,
    pub was_killed: bool,
}

pub struct Server {
    keeper: Pid,
    socket: UnixStream,
    /// The CPU seconds and switches that it took to get ready.
    start_up: (f64, f64),
}

impl Server {
    pub fn start(command: Command) -> io::Result<Self> {
        let (socket, keepers_end) = UnixStream::pair()?;
        // SAFETY: other threads exist only in the recorded run, and take no lock that the child
        // needs but `malloc`'s, which glibc's `fork` leaves usable.
        match unsafe { fork() }? {
            ForkResult::Parent { child } => {
                Ok(Self { keeper: child, socket, start_up: (0.0, 0.0) })
            }
            ForkResult::Child => {
                drop(socket);
                let account = keep(command, &keepers_end).map_err(|error| error.to_string());
                let _ = serde_json::to_writer(&keepers_end, &account);
                // SAFETY: the parent's destructors and buffers are not ours to run.
                unsafe { libc::_exit(0) }
            }
        }
    }

    pub fn keeper(&self) -> Pid {
        self.keeper
    }

    pub fn dies_within(&self, limit: Duration) -> bool {
        is_readable(&self.socket, limit)
    }

    pub fn note_ready(&mut self) {
        self.start_up = family::used_below(self.keeper);
    }

    /// Stops the server. The inner error says how it ended, if it had died.
    pub fn stop(mut self) -> anyhow::Result<Result<Served, Fate>> {
        self.socket.shutdown(Shutdown::Write)?;
        let mut message = Vec::new();
        self.socket.read_to_end(&mut message)?;
        let account: Result<Account, String> = serde_json::from_slice(&message)
            .context("the process that kept the server was killed")?;
        let Account { death, was_killed, usage } =
            account.map_err(anyhow::Error::msg).context("cannot start the server")?;
        let cpu = (usage.cpu() - self.start_up.0).max(0.0);
        let switches = (usage.switches() - self.start_up.1).max(0.0);
        let death = death.map(|status| ExitStatus::from_raw(status).into());
        Ok(death.map_or(Ok(Served { cpu, switches, was_killed }), Err))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        let _ = waitpid(self.keeper, None);
    }
}

/// The keeper's life.
fn keep(mut command: Command, socket: &UnixStream) -> io::Result<Account> {
    // What is sent to parkline's group must not take the keeper with it.
    setsid()?;
    SigSet::all().thread_block()?;
    family::adopt_orphans();
    let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
    let exits = SignalFd::with_flags(&Signal::SIGCHLD.into(), flags)?;
    let first = command.process_group(0).spawn()?.id() as i32;

    let mut account = Account::default();
    let (mut is_first_reaped, mut last_status, mut is_asked) = (false, 0, false);
    loop {
        match family::reap() {
            Ok(Some((pid, status))) => {
                last_status = status;
                is_first_reaped |= pid == first;
                // The first process of a daemon exits with 0, and leaves a child.
                if pid == first && status != 0 {
                    break account.death = Some(status);
                }
            }
            Err(_) => break account.death = Some(last_status),
            Ok(None) if is_asked => break,
            Ok(None) => {
                let mut events = [socket.as_raw_fd(), exits.as_raw_fd()].map(|fd| libc::pollfd {
                    fd,
                    events: libc::POLLIN,
                    revents: 0,
                });
                // SAFETY: there are two writable events.
                unsafe { libc::poll(events.as_mut_ptr(), 2, -1) };
                let _ = exits.read_signal();
                is_asked = events[0].revents != 0;
            }
        }
    }

    account.was_killed = family::end_descendants(&[], GRACE);
    if !is_first_reaped {
        // Without `/proc`, this is all that ends it.
        let _ = killpg(Pid::from_raw(first), Signal::SIGKILL);
    }
    while let Ok(Some((_, status))) = family::reap() {
        account.death = account.death.or(is_crash(status).then_some(status));
    }
    Ok(Account { usage: Usage::of(libc::RUSAGE_CHILDREN), ..account })
}

fn is_crash(status: i32) -> bool {
    let crashes = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT];
    ExitStatus::from_raw(status).signal().is_some_and(|signal| crashes.contains(&signal))
}
