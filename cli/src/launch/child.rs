//! A child that gets the signals sent to parkline, so that parkline outlives it.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::Duration;
use std::{io, mem};

use nix::errno::Errno;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, kill, sigaction};
use nix::unistd::Pid;

use super::inherited;
use super::signals::{self, Received};
use super::witness::{self, Witness};

const FORWARDED: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

// The handler writes `RECEIVED` and then reads `TARGET`; `spawn` does the reverse. Both are
// sequentially consistent, so one of them delivers a signal that races with the start.
/// The child's process id, or 0 when there is none to signal.
static TARGET: AtomicI32 = AtomicI32::new(0);
/// The last signal that asked parkline to stop, or 0.
static RECEIVED: AtomicI32 = AtomicI32::new(0);

static WITNESS: OnceLock<Witness> = OnceLock::new();

/// While this lasts, a signal to the whole process group reaches a [`Child`] only once.
pub struct Witnessed(());

impl Witnessed {
    /// The process must have one thread. Without room for a witness, only the keyboard's signals are
    /// known to be the group's.
    pub fn begin() -> Self {
        let started = Witness::start(c"signal-witness", None, |questions| questions.answer(drop));
        let _ = started.map(|witness| WITNESS.set(witness));
        Self(())
    }
}

impl Drop for Witnessed {
    fn drop(&mut self) {
        WITNESS.get().into_iter().for_each(Witness::end);
    }
}

/// A started program. Until this is dropped, the forwarded signals do not end parkline: keep it
/// while you clean up after the program.
pub struct Child {
    process: std::process::Child,
    finished: Option<Finished>,
    _handlers: Handlers,
}

/// How a child ended.
#[derive(Clone, Copy)]
pub struct Finished {
    pub status: ExitStatus,
    /// What the child and the descendants that it waited for used.
    pub usage: libc::rusage,
}

impl Child {
    pub(super) fn spawn(mut command: Command) -> io::Result<Self> {
        // Blocked, so that the forked child never runs our handler.
        let mask = SigSet::from_iter(FORWARDED).thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let child = Handlers::install().and_then(|_handlers| {
            let process = command.spawn()?;
            TARGET.store(process.id() as i32, SeqCst);
            let id = Pid::from_raw(process.id() as i32);
            stop_request().into_iter().for_each(|signal| _ = kill(id, signal));
            while let Some(received) =
                signals::next(SigSet::from_iter(caught()), Some(Duration::ZERO))
            {
                note(received);
                witness::forward_early(WITNESS.get(), received, id);
            }
            Ok(Self { process, finished: None, _handlers })
        });
        mask.thread_set_mask()?;
        child
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn wait(&mut self) -> io::Result<Finished> {
        loop {
            if let Some(finished) = self.reap(0)? {
                return Ok(finished);
            }
        }
    }

    /// Sends SIGKILL, unless the child has been waited for and its id may be another's.
    pub fn kill(&mut self) -> io::Result<()> {
        if self.finished.is_some() { Ok(()) } else { self.process.kill() }
    }

    pub fn try_wait(&mut self) -> io::Result<Option<Finished>> {
        self.reap(libc::WNOHANG)
    }

    fn reap(&mut self, flags: libc::c_int) -> io::Result<Option<Finished>> {
        if self.finished.is_some() {
            return Ok(self.finished);
        }
        let mut status = 0;
        // SAFETY: all zero is valid for both structs, and the calls write only to them.
        let usage = unsafe {
            // The child stays a zombie, so its id is not reused, until the handler has let go.
            let (mut info, mut usage): (libc::siginfo_t, libc::rusage) = mem::zeroed();
            let flags = flags | libc::WEXITED | libc::WNOWAIT;
            match Errno::result(libc::waitid(libc::P_PID, self.id(), &mut info, flags)) {
                Ok(_) if info.si_pid() != 0 => TARGET.store(0, SeqCst),
                Ok(_) | Err(Errno::EINTR) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
            Errno::result(libc::wait4(self.id() as i32, &mut status, 0, &mut usage))?;
            usage
        };
        self.finished = Some(Finished { status: ExitStatus::from_raw(status), usage });
        Ok(self.finished)
    }
}

/// Puts off the signals that would end parkline, between children too, until this is dropped.
pub struct Reprieve {
    _handlers: Handlers,
}

impl Reprieve {
    pub fn begin() -> io::Result<Self> {
        Ok(Self { _handlers: Handlers::install()? })
    }
}

/// The last signal that asked parkline to stop while it had a [`Child`] or a [`Reprieve`].
pub fn stop_request() -> Option<Signal> {
    Signal::try_from(RECEIVED.load(SeqCst)).ok()
}

/// The actions that ours displaced.
struct Handlers(Vec<(Signal, SigAction)>);

impl Handlers {
    fn install() -> io::Result<Self> {
        let caught = caught().map(|signal| (signal, SigHandler::SigAction(forward)));
        let mut handlers = Self(Vec::new());
        // If SIGCHLD were ignored, the kernel would discard the child's status.
        for (signal, handler) in caught.chain([(SIGCHLD, SigHandler::SigDfl)]) {
            let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::from_iter(FORWARDED));
            // SAFETY: `forward` is async-signal-safe.
            handlers.0.push((signal, unsafe { sigaction(signal, &action) }?));
        }
        Ok(handlers)
    }
}

impl Drop for Handlers {
    fn drop(&mut self) {
        TARGET.store(0, SeqCst);
        for (signal, action) in &self.0 {
            // SAFETY: this action was in place before.
            let _ = unsafe { sigaction(*signal, action) };
        }
    }
}

fn caught() -> impl Iterator<Item = Signal> {
    FORWARDED.into_iter().filter(|signal| !inherited::is_ignored(*signal))
}

fn note(received: Received) {
    if ![SIGUSR1, SIGUSR2].contains(&received.signal) {
        RECEIVED.store(received.signal as i32, SeqCst);
    }
}

extern "C" fn forward(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel passes a valid `info`.
    let (errno, Some(received)) = (Errno::last_raw(), Received::of(unsafe { &*info })) else {
        return;
    };
    note(received);
    let target = Some(TARGET.load(SeqCst)).filter(|id| *id != 0).map(Pid::from_raw);
    witness::forward(WITNESS.get(), received, target.as_slice());
    Errno::set_raw(errno);
}
