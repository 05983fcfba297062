//! Starting programs and reaping children, so that the report can name those that it missed.
//!
//! An `exec` may run in a `vfork` child, so these touch nothing but the trace.

use core::ffi::CStr;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::{c_char, c_int, c_void, id_t, idtype_t, pid_t, rusage, siginfo_t};
use parkline::sys::process;
use parkline_trace::Process;

use crate::attach;

type Text = *const c_char;
type List = *const Text;
type Opaque = *const c_void;

next! {
    fn execve(Text, List, List) -> c_int;
    fn execv(Text, List) -> c_int;
    fn execvp(Text, List) -> c_int;
    fn execvpe(Text, List, List) -> c_int;
    fn posix_spawn(*mut pid_t, Text, Opaque, Opaque, List, List) -> c_int;
    fn posix_spawnp(*mut pid_t, Text, Opaque, Opaque, List, List) -> c_int;
    fn dl_iterate_phdr(Opaque, Opaque) -> c_int;
    fn wait(*mut c_int) -> pid_t;
    fn waitpid(pid_t, *mut c_int, c_int) -> pid_t;
    fn wait3(*mut c_int, c_int, *mut rusage) -> pid_t;
    fn wait4(pid_t, *mut c_int, c_int, *mut rusage) -> pid_t;
    fn waitid(idtype_t, id_t, *mut siginfo_t, c_int) -> c_int;
}

/// Notes that process `pid` starts `path`, a C string or null, and sets the flag that says how.
unsafe fn launch(
    pid: u32,
    path: Text,
    flag: fn(&Process) -> &AtomicU32,
) -> Option<&'static Process> {
    let trace = attach::trace()?;
    let process = trace.process(pid)?;
    // SAFETY: the caller's promise.
    let path = unsafe { CStr::from_ptr(path.as_ref()?) }.to_bytes();
    // A search of `PATH` would fill the table with the folders that it tries.
    let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    process.launched.store(trace.intern_text([name, b""]), Relaxed);
    flag(process).store(1, Relaxed);
    Some(process)
}

unsafe fn exec(path: Text, body: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: the caller passes a C string.
    let process = unsafe { launch(process::id(), path, |it| &it.is_executing) };
    let failure = body();
    process.inspect(|it| it.is_executing.store(0, Relaxed));
    failure
}

fn died(pid: pid_t, signal: c_int) {
    if let Some(process) = attach::trace().and_then(|trace| trace.process(pid as u32)) {
        process.signal.store(signal as u32, Relaxed);
    }
}

/// Runs `body`, which reaps a child and writes its status. `status` must be null or writable.
unsafe fn reap(status: *mut c_int, body: impl FnOnce(*mut c_int) -> pid_t) -> pid_t {
    let mut spare = 0;
    let status = if status.is_null() { &raw mut spare } else { status };
    let pid = body(status);
    // SAFETY: the kernel has just written it.
    if let Some(status) = (pid > 0).then(|| unsafe { *status }).filter(|it| libc::WIFSIGNALED(*it))
    {
        died(pid, libc::WTERMSIG(status));
    }
    pid
}

macro_rules! spawn {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(
            pid: *mut pid_t, path: Text, actions: Opaque, attr: Opaque, words: List, variables: List,
        ) -> c_int {
            let mut spare = 0;
            let pid = if pid.is_null() { &raw mut spare } else { pid };
            // SAFETY: the caller keeps the function's contract, and it sets `pid` if it succeeds.
            unsafe {
                let error = next::$name()(pid, path, actions, attr, words, variables);
                if error == 0 {
                    launch(*pid as u32, path, |it| &it.was_spawned);
                }
                error
            }
        }
    )*};
}

spawn!(posix_spawn posix_spawnp);

#[unsafe(no_mangle)]
unsafe extern "C" fn dl_iterate_phdr(visit: Opaque, data: Opaque) -> c_int {
    type Iterate = unsafe extern "C" fn(Opaque, Opaque) -> c_int;
    let hiding = crate::runtime::hiding_from_asan(|| next::dl_iterate_phdr() as usize);
    // SAFETY: both have this signature, and the caller keeps its contract.
    unsafe {
        hiding.map_or(next::dl_iterate_phdr(), |it| core::mem::transmute::<usize, Iterate>(it))(
            visit, data,
        )
    }
}

wrap! {
    fn execve(_; path: Text, words: List, variables: List) {
        exec(path, || next::execve()(path, words, variables))
    }

    fn execv(_; path: Text, words: List) {
        exec(path, || next::execv()(path, words))
    }

    fn execvp(_; path: Text, words: List) {
        exec(path, || next::execvp()(path, words))
    }

    fn execvpe(_; path: Text, words: List, variables: List) {
        exec(path, || next::execvpe()(path, words, variables))
    }

    fn wait(_; status: *mut c_int) {
        reap(status, |status| next::wait()(status))
    }

    fn waitpid(_; pid: pid_t, status: *mut c_int, flags: c_int) {
        reap(status, |status| next::waitpid()(pid, status, flags))
    }

    fn wait3(_; status: *mut c_int, flags: c_int, usage: *mut rusage) {
        reap(status, |status| next::wait3()(status, flags, usage))
    }

    fn wait4(_; pid: pid_t, status: *mut c_int, flags: c_int, usage: *mut rusage) {
        reap(status, |status| next::wait4()(pid, status, flags, usage))
    }

    fn waitid(_; kind: idtype_t, id: id_t, info: *mut siginfo_t, flags: c_int) {
        let result = next::waitid()(kind, id, info, flags);
        if result == 0 && let Some(info) = info.as_ref()
            && [libc::CLD_KILLED, libc::CLD_DUMPED].contains(&info.si_code)
        {
            died(info.si_pid(), info.si_status());
        }
        result
    }
}
