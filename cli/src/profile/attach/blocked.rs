//! Threads that are blocked in some other call than `futex`, from samples.
//!
//! A wait for a lock becomes an entry, with its stack. Any other is summed by what it is for.

use std::collections::{BTreeMap, HashMap};

use parkline_trace::Nanos;

use super::sampler::Sampler;
use super::target::{Call, Probe, Target};
use crate::procfs;
use crate::profile::ranking::Observed;
use crate::profile::report::{Activity, BlockedTime, Kind, LockName, ThreadShare, Times, Waiter};
use crate::profile::stack::{Hex, Stack};
use crate::profile::wrappers;

/// So many innermost calls may say that a sleep or a poll is for a lock.
const TELLING_CALLS: usize = 8;
/// So many processes keep a descriptor.
const MAX_OPEN: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Purpose {
    Lock(Kind),
    Plain(Activity),
}

/// Calls that only x86-64 has, among them `poll`, `select`, `epoll_wait` and `pause`, get their successors' numbers.
fn modern(number: i64) -> i64 {
    match number {
        #[cfg(target_arch = "x86_64")]
        libc::SYS_poll => libc::SYS_ppoll,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_select => libc::SYS_pselect6,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_epoll_wait => libc::SYS_epoll_pwait,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_pause => libc::SYS_rt_sigsuspend,
        other => other,
    }
}

/// Also whether the stack is needed.
#[allow(non_upper_case_globals)]
fn purpose(call: &Call) -> (Purpose, bool) {
    use libc::*;
    let [first, second, ..] = call.arguments;
    let lock = |kind| (Purpose::Lock(kind), true);
    let (activity, may_be_lock) = match modern(call.number) {
        SYS_flock => return lock(Kind::FILE_LOCK),
        SYS_fcntl if [F_SETLKW, F_OFD_SETLKW].contains(&(second as i32)) => {
            return lock(Kind::FILE_LOCK);
        }
        SYS_semop | SYS_semtimedop => return lock(Kind::SYSTEM_V),
        SYS_nanosleep | SYS_clock_nanosleep => (Activity::Sleep, true),
        SYS_pselect6 if first as i32 == 0 => (Activity::Sleep, true),
        SYS_ppoll if second as i32 == 0 => (Activity::Sleep, true),
        SYS_ppoll | SYS_pselect6 | SYS_epoll_pwait | SYS_epoll_pwait2 => (Activity::Input, true),
        SYS_read | SYS_readv | SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_accept
        | SYS_accept4 | SYS_msgrcv | SYS_io_uring_enter => (Activity::Input, false),
        SYS_write | SYS_writev | SYS_sendto | SYS_sendmsg | SYS_connect => {
            (Activity::Output, false)
        }
        SYS_fsync | SYS_fdatasync | SYS_msync | SYS_pread64 | SYS_pwrite64 | SYS_io_getevents => {
            (Activity::Disk, false)
        }
        SYS_wait4 | SYS_waitid => (Activity::Child, false),
        SYS_rt_sigsuspend | SYS_rt_sigtimedwait => (Activity::Signal, false),
        _ => (Activity::Other, false),
    };
    (Purpose::Plain(activity), may_be_lock)
}

/// What was waited for, its name, and where.
type Key = (Purpose, Option<String>, Stack);

#[derive(Default)]
struct Sum {
    samples: u64,
    times: Times,
    threads: BTreeMap<u32, ThreadShare>,
}

#[derive(Default)]
pub struct Blocked {
    sums: HashMap<Key, Sum>,
    /// Each thread's last call, and for how long it has been seen there.
    last: HashMap<u32, (Call, Key, Nanos)>,
}

impl Blocked {
    /// `stack` is called only if it is needed.
    pub fn add(
        &mut self,
        pid: u32,
        tid: u32,
        call: Call,
        span: Nanos,
        stack: impl FnOnce() -> Stack,
    ) {
        let (key, before) = match self.last.remove(&tid) {
            // A loop comes back to the same call, so only other waits go on.
            Some((last, key, seen)) if last == call => {
                let goes_on = key.0 != Purpose::Lock(Kind::RETRY_LOOP);
                (key, if goes_on { seen } else { 0 })
            }
            _ => (Self::key(pid, &call, stack), 0),
        };
        let sum = self.sums.entry(key.clone()).or_default();
        sum.samples += 1;
        sum.times = sum.times.plus(Times {
            wait_ns: span,
            waits: (before == 0).into(),
            worst_ns: before + span,
        });
        let name = |id| procfs::status(id).map(|it| it.name).unwrap_or_default();
        let share = || ThreadShare { pid, tid, process: name(pid), name: name(tid), wait_ns: 0 };
        sum.threads.entry(tid).or_insert_with(share).wait_ns += span;
        self.last.insert(tid, (call, key, before + span));
    }

    fn key(pid: u32, call: &Call, stack: impl FnOnce() -> Stack) -> Key {
        let (purpose, needs_stack) = purpose(call);
        let stack = if needs_stack { stack() } else { Stack::default() };
        let polls_a_lock =
            |name: Option<&str>, _: Option<&str>| name.is_some_and(wrappers::awaits_a_lock);
        let id = call.arguments[0] as i32;
        match purpose {
            Purpose::Lock(Kind::FILE_LOCK) => {
                let path = std::fs::read_link(format!("/proc/{pid}/fd/{id}")).ok();
                (purpose, path.map(|path| path.to_string_lossy().into()), stack)
            }
            Purpose::Lock(_) => (purpose, Some(format!("set {id}")), stack),
            Purpose::Plain(Activity::Sleep) if stack.any_call(TELLING_CALLS, wrappers::retries) => {
                (Purpose::Lock(Kind::RETRY_LOOP), None, stack)
            }
            Purpose::Plain(Activity::Sleep) => (purpose, None, stack),
            _ if stack.any_call(TELLING_CALLS, polls_a_lock) => {
                (Purpose::Lock(Kind::POLLED_LOCK), None, stack)
            }
            _ => (purpose, None, Stack::default()),
        }
    }

    /// The waits for locks, and the rest.
    pub fn finish(self) -> (Vec<(LockName, Observed)>, Vec<BlockedTime>) {
        let (mut locks, mut rest) = (Vec::new(), BTreeMap::new());
        let mut sums = Vec::from_iter(self.sums);
        sums.sort_by_key(|(_, sum)| std::cmp::Reverse(sum.times.wait_ns));
        // One sample may be of a wait that was over at once.
        for ((purpose, name, stack), Sum { times, threads, .. }) in
            sums.into_iter().filter(|it| it.1.samples > 1)
        {
            match purpose {
                Purpose::Lock(kind) => {
                    let threads = Vec::from_iter(threads.into_values());
                    let lock = LockName { kind, name, address: Hex(0), pid: threads[0].pid };
                    let (waiters, turn_taking_ns) = (vec![Waiter { times, stack }], times.wait_ns);
                    locks.push((
                        lock,
                        Observed {
                            waiters,
                            threads,
                            turn_taking_ns,
                            is_estimated: true,
                            ..Observed::default()
                        },
                    ));
                }
                Purpose::Plain(kind) => {
                    let first = BlockedTime { kind, wait_ns: 0, stack, threads: threads.len() };
                    rest.entry(kind).or_insert(first).wait_ns += times.wait_ns;
                }
            }
        }
        let mut rest = Vec::from_iter(rest.into_values());
        rest.sort_by_key(|it| std::cmp::Reverse(it.wait_ns));
        (locks, rest)
    }
}

/// Samples single threads of processes that are recorded.
#[derive(Default)]
pub struct Onlooker(HashMap<u32, Sampler>);

impl Onlooker {
    pub fn call(pid: u32, tid: u32) -> Option<Call> {
        Probe::new(pid, tid, false).call().ok()?
    }

    pub fn count(&mut self, blocked: &mut Blocked, pid: u32, tid: u32, call: Call, span: Nanos) {
        blocked.add(pid, tid, call, span, || self.stack(pid, tid, &call).unwrap_or_default());
    }

    fn stack(&mut self, pid: u32, tid: u32, call: &Call) -> Option<Stack> {
        if self.0.get(&pid).is_none_or(|it| !it.target.is_same_program()) {
            if self.0.len() >= MAX_OPEN {
                self.0.clear();
            }
            self.0.insert(pid, Sampler::new(Target::open(pid).ok()?, false));
        }
        let sampler = self.0.get_mut(&pid)?;
        sampler.code.refresh(tid);
        Some(sampler.stack(tid, call))
    }

    pub fn forget(&mut self, pid: u32) {
        self.0.remove(&pid);
    }
}
