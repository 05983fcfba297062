//! Taking blocked signals one at a time, with their senders.

use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::time::TimeSpec;
use nix::unistd::Pid;

#[derive(Clone, Copy)]
pub struct Received {
    pub signal: Signal,
    /// 0 for the kernel, and for a process of an outer PID namespace.
    pub sender: Pid,
    pub is_from_kernel: bool,
}

impl Received {
    pub fn of(info: &libc::siginfo_t) -> Option<Self> {
        let (signal, is_from_kernel) =
            (Signal::try_from(info.si_signo).ok()?, info.si_code == libc::SI_KERNEL);
        // SAFETY: every variant has an integer there.
        Some(Self { signal, sender: Pid::from_raw(unsafe { info.si_pid() }), is_from_kernel })
    }
}

/// Waits for one of `set`, which must be blocked. `None` after `limit`, or after being stopped.
pub fn next(set: SigSet, limit: Option<Duration>) -> Option<Received> {
    let limit = limit.map(TimeSpec::from_duration);
    let limit = limit.as_ref().map_or(std::ptr::null(), |limit| limit.as_ref());
    // SAFETY: all zero is a valid `siginfo_t`, the call writes only there, and the limit is null or
    // valid.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        (libc::sigtimedwait(set.as_ref(), &mut info, limit) > 0).then(|| Received::of(&info))?
    }
}
