//! Seccomp filters that the process has inherited. They cannot be read, and even asking `prctl` about
//! them may be fatal. So this makes only calls that the loader has made already.

use core::ffi::CStr;

use super::thread::Extra;
use crate::arch::{self, AtomicU32};
use crate::sys::futex::{Futex, Scope};

/// What `parkline run` has found out, as `FILTERS:EXTRAS`. With that many filters, the extras of that
/// bit mask are safe.
pub const VERDICT: &CStr = c"PARKLINE_ALLOWED";

/// What the kernel says of the process.
#[derive(Clone, Copy)]
pub struct Confinement {
    pub has_filters: bool,
    /// Linux tells from 5.9 on.
    pub filters: Option<u32>,
    pub no_new_privs: bool,
}

impl Confinement {
    /// Without `/proc`, it assumes a filter such as a container has.
    pub fn read() -> Self {
        let mut found = Self { has_filters: true, filters: None, no_new_privs: false };
        let (mut is_readable, mut has_filters) = (false, false);
        each_line(c"/proc/self/status", |line| {
            let field = |name: &str| number(line.strip_prefix(name.as_bytes())?);
            is_readable = true;
            has_filters |= field("Seccomp:\t").is_some_and(|mode| mode != 0);
            found.no_new_privs |= field("NoNewPrivs:\t") == Some(1);
            found.filters = found.filters.or_else(|| field("Seccomp_filters:\t"));
        });
        Self { has_filters: has_filters || !is_readable, ..found }
    }

    /// The mask of the extras that are known to be safe, unless no process has tried these filters.
    pub fn verdict(self) -> Option<u32> {
        if !self.has_filters {
            return Some(u32::MAX);
        }
        let mut parts = super::setting(VERDICT)?.to_bytes().split(|byte| *byte == b':').map(number);
        let (filters, mask) = (parts.next()??, parts.next()??);
        (Some(filters) == self.filters).then_some(mask)
    }

    /// Forbids what the filters may forbid. A sandbox that is made for one program sets `no_new_privs`,
    /// as it must without privileges. A filter without it is a container's or a service's, and allows
    /// timeouts and the clock, as most programs need them.
    pub fn heed(self) {
        let usual = Extra::Timer.bit() | Extra::Clock.bit() | Extra::Look.bit();
        let allowed = self.verdict().unwrap_or(if self.no_new_privs { 0 } else { usual });
        Extra::ALL.into_iter().filter(|extra| allowed & extra.bit() == 0).for_each(Extra::forbid);
    }
}

impl Extra {
    pub fn bit(self) -> u32 {
        1 << self as u32
    }

    /// Makes the extra's system calls, and says whether they work. A filter may end the process instead.
    pub fn try_out(self) -> bool {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let time = (&raw mut time).addr();
        // SAFETY: each call below only asks, and writes to `time` at most.
        let call = |number, a, b, c| unsafe { arch::syscall(number, [a, b, c, 0, 0, 0]) };
        let word = AtomicU32::new(0);
        let futex = Futex::new(&word, Scope::Private);
        match self {
            Self::Yield => call(libc::SYS_sched_yield, 0, 0, 0) == 0,
            Self::Timer => {
                futex.holds(0) && call(libc::SYS_restart_syscall, 0, 0, 0) == -libc::EINTR as isize
            }
            Self::Clock => [libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME]
                .into_iter()
                .all(|clock| call(libc::SYS_clock_gettime, clock as usize, time, 0) == 0),
            Self::Look => futex.look_for(0),
            Self::Advice => {
                // Any answer will do, as long as the process lives.
                for advice in [libc::MADV_WIPEONFORK, libc::MADV_DONTDUMP, -1] {
                    call(libc::SYS_madvise, 0, 0, advice as usize);
                }
                call(libc::SYS_getpid, 0, 0, 0) > 0
            }
        }
    }
}

fn number(digits: &[u8]) -> Option<u32> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Gives the start of each line. The calls are raw, since another preload's may not be ready yet.
pub fn each_line(path: &CStr, mut take: impl FnMut(&[u8])) {
    let (path, flags) = (path.as_ptr().addr(), libc::O_RDONLY | libc::O_CLOEXEC);
    let (mut chunk, mut line, mut length) = ([0u8; 2048], [0; 40], 0);
    // SAFETY: the kernel reads the path and fills the chunk, and the descriptor is ours.
    unsafe {
        let open = [libc::AT_FDCWD as usize, path, flags as usize, 0, 0, 0];
        let Ok(file) = usize::try_from(arch::syscall(libc::SYS_openat, open)) else { return };
        while let size @ 1.. =
            arch::syscall(libc::SYS_read, [file, chunk.as_mut_ptr() as usize, chunk.len(), 0, 0, 0])
        {
            for &byte in &chunk[..size as usize] {
                if byte == b'\n' {
                    take(&line[..core::mem::take(&mut length)]);
                } else if length < line.len() {
                    line[length] = byte;
                    length += 1;
                }
            }
        }
        arch::syscall(libc::SYS_close, [file, 0, 0, 0, 0, 0]);
    }
}
