//! Sleeping until a process ends, without reaping it. It need not be a child.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

/// Has no descriptor before Linux 5.3, or under a filter that forbids `pidfd_open`.
pub struct ExitWatch(Option<OwnedFd>);

impl ExitWatch {
    pub fn new(pid: u32) -> Self {
        // SAFETY: the call takes numbers, and returns a new descriptor or -1.
        Self(unsafe {
            let descriptor = libc::syscall(libc::SYS_pidfd_open, pid, 0) as RawFd;
            (descriptor >= 0).then(|| OwnedFd::from_raw_fd(descriptor))
        })
    }

    /// Whether an exit ends a sleep. If not, the caller must look for itself between sleeps.
    pub fn works(&self) -> bool {
        self.0.is_some()
    }

    /// Sleeps for `limit`, or until a signal or the exit. True if it was the exit.
    pub fn sleep(&self, limit: Duration) -> bool {
        let fd = self.0.as_ref().map_or(-1, AsRawFd::as_raw_fd);
        let mut event = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        let millis = limit.as_micros().div_ceil(1000).try_into().unwrap_or(-1);
        // SAFETY: there is one writable event.
        unsafe { libc::poll(&mut event, 1, millis) == 1 }
    }
}
