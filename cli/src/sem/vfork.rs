//! Starting a program without copying this process, which would cost as much as a short job.

use nix::errno::Errno;
use nix::unistd::Pid;

/// Besides room for a copy of the argument list, which `execvp` makes for a script with no `#!`.
const STACK_SIZE: usize = 256 << 10;

/// Runs `body` in a child that borrows this process's memory, and returns once the child has called
/// `exec` or ended. If `body` returns, that is the child's exit code.
///
/// # Safety
/// The process must have one thread, and no handler that can run in the child. What `body` leaves
/// half done at its `exec` must not matter to the caller.
pub unsafe fn run<F: FnMut() -> i32>(mut body: F) -> nix::Result<Pid> {
    extern "C" fn enter<F: FnMut() -> i32>(body: *mut libc::c_void) -> i32 {
        // SAFETY: the parent is suspended, so the child has the closure to itself.
        unsafe { (*body.cast::<F>())() }
    }
    let size = STACK_SIZE + std::env::args_os().len() * size_of::<usize>();
    let mut stack = Box::<[u128]>::new_uninit_slice(size / size_of::<u128>());
    let (top, flags) =
        (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
    // SAFETY: the stack is aligned, and it and the closure outlive the child's use of them.
    let child = unsafe { libc::clone(enter::<F>, top.cast(), flags, (&raw mut body).cast()) };
    Errno::result(child).map(Pid::from_raw)
}
