//! Tells the preload what an inherited seccomp filter allows. The filter cannot be read, and may kill
//! whoever asks, so a child tries each call.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::sync::OnceLock;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use parkline::sys::sandbox::{Confinement, VERDICT};
use parkline::sys::thread::Extra;

pub fn vouch_for(command: &mut Command) {
    static FOUND: OnceLock<Option<String>> = OnceLock::new();
    let verdict = FOUND.get_or_init(|| {
        let confinement = Confinement::read();
        let filters = confinement.filters.filter(|_| confinement.verdict().is_none())?;
        // SAFETY: the default action runs no code. If it were ignored, the answers would be lost.
        let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
        let allowed: u32 = Extra::ALL.into_iter().filter(|it| survives(*it)).map(Extra::bit).sum();
        Some(format!("{filters}:{allowed}"))
    });
    if let Some(verdict) = verdict {
        command.env(OsStr::from_bytes(VERDICT.to_bytes()), verdict);
    }
}

fn survives(extra: Extra) -> bool {
    // SAFETY: the child makes only system calls.
    match unsafe { fork() } {
        Ok(ForkResult::Child) => {
            // A limit of 1 is the one that also keeps a core from a crash reporter's pipe.
            let _ = setrlimit(Resource::RLIMIT_CORE, 1, 1);
            // SAFETY: it ends the child, and runs none of the parent's clean-up.
            unsafe { libc::_exit((!extra.try_out()).into()) }
        }
        Ok(ForkResult::Parent { child }) => {
            waitpid(child, None) == Ok(WaitStatus::Exited(child, 0))
        }
        Err(_) => false,
    }
}
