//! Reading a live process through `/proc`. Nothing here stops it, signals it or writes to it.
//!
//! `ptrace` would give every register, but its stops make calls such as `epoll_wait` fail with
//! `EINTR`.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use crate::procfs::{self, Status, stat_field, status};
use anyhow::{anyhow, bail, ensure};

/// The flag in `/proc/PID/stat` that marks one of the kernel's own threads.
const PF_KTHREAD: u64 = 0x20_0000;
const REOPEN_TRIES: u32 = 200;
const REOPEN_INTERVAL: Duration = Duration::from_millis(10);

pub struct Target {
    pub pid: u32,
    pub command: Vec<OsString>,
    /// Tied to the address space, so it reads nothing once the process has exited or called `exec`.
    memory: File,
    /// An address that is mapped for as long as the program runs.
    landmark: u64,
    /// Tells the process from a later one with its id.
    born: Option<u64>,
}

/// A system call that a thread is blocked in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Call {
    pub number: i64,
    pub arguments: [u64; 6],
    pub sp: u64,
    pub pc: u64,
}

impl Call {
    pub fn is_futex(&self) -> bool {
        [libc::SYS_futex, libc::SYS_futex_waitv].contains(&self.number)
    }
}

impl Target {
    /// `id` may be that of any of the process's threads.
    pub fn open(id: u32) -> anyhow::Result<Self> {
        let Some(Status { process: pid, .. }) = status(id) else {
            ensure!(fs::exists("/proc/self")?, "--pid needs /proc; mount it");
            // With `hidepid`, `/proc` leaves out the processes of other users.
            // SAFETY: signal 0 is only a question.
            let is_hidden = unsafe { libc::kill(id as i32, 0) } != 0
                && io::Error::last_os_error().kind() == io::ErrorKind::PermissionDenied;
            ensure!(
                !is_hidden,
                "process {id} is another user's; run parkline as that user, or with sudo"
            );
            bail!("there is no process {id}; find its id with ps or pgrep");
        };
        ensure!(pid != std::process::id(), "process {pid} is this command; name another");
        let is_kernels = stat_field(pid, 9).is_some_and(|flags| flags & PF_KTHREAD != 0);
        ensure!(!is_kernels, "process {pid} is part of the kernel, and has no locks to show");
        let Some(tid) = live_thread(pid) else { bail!("process {pid} has exited") };
        let read = |name: &str| fs::read(format!("/proc/{tid}/{name}"));
        let memory = File::open(format!("/proc/{tid}/mem")).map_err(|it| refusal(pid, &it))?;
        read("syscall").map_err(|error| refusal(pid, &error))?;
        let mut header = [0; 20];
        let machine = if cfg!(target_arch = "x86_64") { 62 } else { 183 };
        if File::open(format!("/proc/{tid}/exe"))
            .and_then(|it| it.read_exact_at(&mut header, 0))
            .is_ok()
        {
            ensure!(
                header[4] == 2 && header[18..] == [machine, 0],
                "process {pid} is not a native 64-bit program, so its system calls cannot be read"
            );
        }
        let words = read("cmdline").unwrap_or_default();
        let words = words.split(|byte| *byte == 0).map(|word| OsStr::from_bytes(word).to_owned());
        let mut command: Vec<_> = words.collect();
        while command.len() > 1 && command.pop_if(|word| word.is_empty()).is_some() {}
        let vector = read("auxv").unwrap_or_default();
        let vector: Vec<_> =
            vector.as_chunks().0.iter().map(|it| u64::from_ne_bytes(*it)).collect();
        let entry = vector.chunks_exact(2).find(|pair| pair[0] == libc::AT_ENTRY);
        let landmark = entry.map_or(0, |pair| pair[1]);
        Ok(Self { pid, command, memory, landmark, born: stat_field(pid, 22) })
    }

    /// Whether it still runs the program that it ran when it was opened.
    pub fn is_same_program(&self) -> bool {
        !matches!(self.memory.read_at(&mut [0], self.landmark), Ok(0))
    }

    /// The process after it has called `exec`, or `None` if it has exited.
    pub fn reopen(&self) -> anyhow::Result<Option<Self>> {
        // For a moment, one that is doing either has no memory to open.
        for patience in (0..REOPEN_TRIES).rev() {
            if stat_field(self.pid, 22) != self.born || live_thread(self.pid).is_none() {
                break;
            }
            match Self::open(self.pid) {
                Ok(target) if target.is_same_program() => return Ok(Some(target)),
                Err(error) if patience == 0 => return Err(error),
                _ => std::thread::sleep(REOPEN_INTERVAL),
            }
        }
        Ok(None)
    }

    pub fn threads(&self) -> Vec<u32> {
        procfs::threads(self.pid).collect()
    }

    /// Whether the kernel function that a thread sleeps in is one of `futex`'s.
    pub fn sleeps_in_futex(&self, tid: u32) -> bool {
        let function = fs::read_to_string(format!("/proc/{}/task/{tid}/wchan", self.pid));
        function.is_ok_and(|name| name.contains("futex"))
    }

    pub fn read<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.memory.read_exact_at(&mut bytes, address).ok().map(|()| bytes)
    }

    pub fn word(&self, address: u64) -> Option<u32> {
        self.read(address).map(u32::from_ne_bytes)
    }
}

/// The two files of a thread that every sample reads. Opening one costs more than reading it.
pub struct Probe {
    pid: u32,
    tid: u32,
    schedstat: Option<File>,
    syscall: Option<File>,
}

impl Probe {
    pub fn new(pid: u32, tid: u32, keeps_files: bool) -> Self {
        let mut probe = Self { pid, tid, schedstat: None, syscall: None };
        if keeps_files {
            [probe.schedstat, probe.syscall] =
                ["schedstat", "syscall"].map(|it| probe.open(it).ok());
        }
        probe
    }

    fn open(&self, name: &str) -> io::Result<File> {
        File::open(format!("/proc/{}/task/{}/{name}", self.pid, self.tid))
    }

    fn read<T>(
        &self,
        kept: &Option<File>,
        name: &str,
        parse: fn(&str) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut text = [0; 256];
        let size = match kept {
            Some(file) => file.read_at(&mut text, 0)?,
            None => self.open(name)?.read_at(&mut text, 0)?,
        };
        Ok(str::from_utf8(&text[..size]).ok().and_then(parse))
    }

    /// How often the thread has been given a processor, if the kernel keeps count.
    pub fn time_slices(&self) -> Option<u64> {
        let parse = |line: &str| line.split_whitespace().nth(2)?.parse().ok();
        self.read(&self.schedstat, "schedstat", parse).ok()?.filter(|count| *count > 0)
    }

    /// `None` if the thread is running, or has gone. Fails only for lack of permission.
    pub fn call(&self) -> io::Result<Option<Call>> {
        self.read(&self.syscall, "syscall", parse_call).or_else(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => Err(error),
            _ => Ok(None),
        })
    }
}

/// The first thread may have exited, and its files are then empty.
fn live_thread(pid: u32) -> Option<u32> {
    procfs::threads(pid).find(|tid| status(*tid).is_some_and(|it| !"ZX".contains(it.state)))
}

/// The line is "running", or the number, the arguments unless the number is -1, `sp` and `pc`.
fn parse_call(line: &str) -> Option<Call> {
    let mut fields = line.split_whitespace();
    let number = fields.next()?.parse().ok()?;
    let values = fields.map(|field| u64::from_str_radix(field.strip_prefix("0x")?, 16).ok());
    let values: Vec<_> = values.collect::<Option<_>>()?;
    let (arguments, [sp, pc]) = values.split_last_chunk()?;
    let arguments = arguments.try_into().unwrap_or_default();
    (*pc != 0).then_some(Call { number, arguments, sp: *sp, pc: *pc })
}

/// Why a process cannot be read, and what to do about it.
pub fn refusal(pid: u32, error: &io::Error) -> anyhow::Error {
    if error.kind() != io::ErrorKind::PermissionDenied {
        return anyhow!(
            "cannot read the memory and system calls of process {pid} in /proc: {error}"
        );
    }
    let scope = fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope");
    let scope = scope.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0);
    let owner = fs::metadata(format!("/proc/{pid}")).map_or(0, |it| it.uid());
    let advice = advice(nix::unistd::geteuid().as_raw(), owner, scope);
    anyhow!(
        "no permission to read process {pid}: {advice}; or start the program under \
         `parkline profile -- COMMAND`, which needs none"
    )
}

fn advice(user: u32, owner: u32, yama_scope: u8) -> &'static str {
    match yama_scope {
        3.. => "kernel.yama.ptrace_scope is 3, which forbids it to everyone until a reboot",
        _ if user == 0 => {
            "root needs CAP_SYS_PTRACE here, so start a container with --cap-add=SYS_PTRACE"
        }
        1.. if user == owner => {
            "kernel.yama.ptrace_scope forbids it, so run parkline with sudo, or allow it with \
             `sudo sysctl kernel.yama.ptrace_scope=0`"
        }
        _ if user == owner => "it is privileged or not dumpable, so run parkline with sudo",
        _ => "it is another user's, so run parkline with sudo",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_the_system_call_file_is_read() {
        let call = parse_call("202 0x10 0x80 0x2 0x0 0x0 0x0 0x7ffc 0x401\n").unwrap();
        assert_eq!((call.number, call.arguments[2], call.sp, call.pc), (202, 2, 0x7ffc, 0x401));
        assert_eq!(parse_call("-1 0x7ffc 0x401\n").map(|call| call.pc), Some(0x401));
        assert!(parse_call("running\n").is_none() && parse_call("-1 0x0 0x0\n").is_none());
    }

    #[test]
    fn the_advice_fits_the_obstacle() {
        for (user, owner, scope, part) in [
            (5, 5, 1, "ptrace_scope=0"),
            (5, 6, 1, "another user's"),
            (5, 5, 0, "not dumpable"),
            (0, 6, 1, "--cap-add=SYS_PTRACE"),
            (0, 0, 3, "reboot"),
        ] {
            assert!(advice(user, owner, scope).contains(part), "{part}");
        }
    }
}
