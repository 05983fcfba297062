//! What this process was given, so that the user's program is given the same.
//!
//! Before `main`, Rust ignores SIGPIPE and opens /dev/null on closed standard descriptors, and it
//! always resets SIGPIPE in children. A constructor sees the state before any of that.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use nix::sys::signal::{self, SigHandler, SigSet, Signal};

struct Inherited {
    ignored: SigSet,
    blocked: SigSet,
    closed: [bool; 3],
}

static INHERITED: OnceLock<Inherited> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn record() {
        inherited();
    }
    record
};

fn inherited() -> &'static Inherited {
    INHERITED.get_or_init(|| Inherited {
        ignored: Signal::iterator().filter(|signal| is_ignored(*signal)).collect(),
        blocked: SigSet::thread_get_mask().unwrap_or(SigSet::empty()),
        // SAFETY: F_GETFD only reads, and fails on a closed descriptor.
        closed: [0, 1, 2].map(|descriptor| unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0),
    })
}

pub fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zero is a valid `sigaction`, and without a new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as i32, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// Makes `command` start with the dispositions, mask and closed descriptors that we started with.
pub fn hand_down(command: &mut Command) {
    let Inherited { ignored, blocked, closed } = inherited();
    for descriptor in (0..3).filter(|descriptor| closed[*descriptor as usize]) {
        // SAFETY: this only sets a flag, which a redirection in `command` clears again.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
    let restore = move || {
        for signal in Signal::iterator() {
            let action =
                if ignored.contains(signal) { SigHandler::SigIgn } else { SigHandler::SigDfl };
            // SAFETY: neither action runs code. SIGKILL and SIGSTOP refuse, and need no change.
            let _ = unsafe { signal::signal(signal, action) };
        }
        Ok(blocked.thread_set_mask()?)
    };
    // SAFETY: `restore` makes only async-signal-safe calls.
    unsafe { command.pre_exec(restore) };
}
