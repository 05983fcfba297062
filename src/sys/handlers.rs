//! What the program's signal handlers want of a system call that they interrupt.
//!
//! `SA_RESTART` does not restart a futex wait that has a timeout, and the kernel does not say which
//! signal ended it. So a wait that the caller did not time has to judge by all the handlers.

use libc::{SA_RESETHAND, SA_RESTART, SIG_IGN, c_int};
use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};

use crate::arch;

const SIGNALS: c_int = 64;
/// A sleeping thread raises none of these.
const FAULTS: [c_int; 6] = [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS];

/// The kernel's `struct sigaction`.
#[derive(Default)]
#[repr(C)]
struct Action {
    handler: usize,
    flags: u64,
    restorer: usize,
    mask: u64,
}

impl Action {
    fn has(&self, flag: c_int) -> bool {
        self.flags & u64::from(flag as u32) != 0
    }
}

/// The signal's action, if it has a handler or may just have used one up.
fn handler(signal: c_int) -> Option<Action> {
    let mut action = Action::default();
    let args = [signal as usize, 0, &raw mut action as usize, size_of::<u64>(), 0, 0];
    // SAFETY: the kernel only fills in `action`.
    unsafe { arch::syscall(libc::SYS_rt_sigaction, args) };
    (action.handler > SIG_IGN || action.has(SA_RESETHAND)).then_some(action)
}

/// Whether there are handlers that can run on this thread, and all of them have `SA_RESTART`.
#[cold]
pub fn all_restart() -> bool {
    let mut blocked = 0u64;
    let args = [libc::SIG_BLOCK as usize, 0, &raw mut blocked as usize, size_of::<u64>(), 0, 0];
    // SAFETY: with no new set, the kernel only fills in `blocked`.
    unsafe { arch::syscall(libc::SYS_rt_sigprocmask, args) };
    let can_run = |signal: &c_int| blocked >> (signal - 1) & 1 == 0 && !FAULTS.contains(signal);
    let mut handlers = (1..=SIGNALS).filter(can_run).filter_map(handler).peekable();
    handlers.peek().is_some() && handlers.all(|action| action.has(SA_RESTART))
}
