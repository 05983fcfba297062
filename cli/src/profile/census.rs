//! The processes and threads of a run: their names, and what of them the recorder cannot see.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

use parkline_trace::{Nanos, Process, Trace, mix};

use super::attach::blocked::{Blocked, Onlooker};
use super::code::Code;
use super::recording::Recording;
use super::report::{Blind, Unseen};
use super::runtimes::Runtimes;
use super::sighting::Sighting;
use super::symbols::text;
use super::{module, perf_map};
use crate::procfs;

/// How many threads one look examines. They stand for the rest.
const THREADS_PER_LOOK: usize = 48;
/// Names are read again after this many looks.
const NAME_LIFE: u64 = 10;
/// How long a forked child may take to show itself.
const BIRTH: Duration = Duration::from_millis(500);
const CRASHES: [i32; 6] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGSYS];

/// A process that was alive at the last look.
struct Member {
    executable: PathBuf,
    looks: u32,
}

pub struct Census {
    trace: &'static Trace,
    /// What `/proc` calls the records.
    records: String,
    looks: u64,
    last_look: Nanos,
    members: HashMap<u32, Member>,
    gone: HashSet<u32>,
    names: HashMap<u32, String>,
    /// Processes that were seen to run without the recorder.
    strangers: HashMap<u32, String>,
    /// How many texts the trace had when the processes' files were last opened.
    texts: usize,
    onlooker: Onlooker,
    pub blocked: Blocked,
    pub runtimes: Runtimes,
    /// By process and address: the file that has the code.
    code: HashMap<(u32, u64), String>,
    /// Sleeps on a futex that were not being recorded, by process and file: how often seen, and
    /// how much time that stands for.
    sleeps: BTreeMap<(u32, String), (u64, Nanos)>,
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

impl Census {
    pub fn new(recording: &Recording, now: Nanos) -> Self {
        let (members, gone, names, strangers, code, sleeps) = Default::default();
        let (texts, onlooker, blocked, runtimes) = Default::default();
        let (trace, records) = (recording.trace(), recording.name().into());
        Self {
            trace,
            records,
            looks: 0,
            last_look: now,
            members,
            gone,
            names,
            strangers,
            texts,
            onlooker,
            blocked,
            runtimes,
            code,
            sleeps,
        }
    }

    fn process(&self, pid: u32) -> Option<&'static Process> {
        self.trace.processes.filled(self.trace.processes.find(mix(0, pid.into())))
    }

    fn text(&self, id: &std::sync::atomic::AtomicU32) -> Option<String> {
        Some(text(self.trace, id.load(Relaxed))?.to_string_lossy().into())
    }

    pub fn process_name(&self, pid: u32) -> String {
        let recorded = self.process(pid).and_then(|it| self.text(&it.name));
        recorded.or_else(|| self.names.get(&pid).cloned()).unwrap_or_default()
    }

    pub fn thread_name(&self, pid: u32, tid: u32) -> String {
        let names = &self.trace.thread_names;
        let given = names.filled(names.find(mix(0, tid.into()))).map(|name| {
            let bytes = name.bytes.iter().map(|byte| byte.load(Relaxed));
            String::from_utf8_lossy(&bytes.take_while(|it| *it != 0).collect::<Vec<_>>()).into()
        });
        given.or_else(|| self.names.get(&tid).cloned()).unwrap_or_else(|| self.process_name(pid))
    }

    /// The recorded processes that have not ended.
    pub fn survivors(&self) -> impl Iterator<Item = u32> {
        // A daemon's parent may exit before its child has first run. Acquire pairs with the child's release.
        let asked = Instant::now();
        while self.trace.unborn.load(Acquire) != 0 && asked.elapsed() < BIRTH {
            std::thread::sleep(Duration::from_millis(1));
        }
        let pids = self.trace.processes.iter().map(|(_, process)| process.pid.load(Relaxed));
        // An id that has been given up may be a stranger's by now, or another of the run's.
        let is_ours =
            |pid: &u32| !self.gone.contains(pid) || procfs::maps(*pid).contains(&self.records);
        pids.filter(|pid| procfs::exists(*pid) && procfs::is_running(*pid)).filter(is_ours)
    }

    pub fn look(&mut self, threads: &[Sighting], now: Nanos) {
        let interval = now.saturating_sub(std::mem::replace(&mut self.last_look, now));
        self.looks += 1;
        threads.iter().for_each(|thread| _ = self.gone.remove(&thread.pid));
        let texts = self.trace.texts.iter().count();
        let has_new_files = std::mem::replace(&mut self.texts, texts) != texts;
        let known = self.trace.processes.iter().map(|(_, process)| process.pid.load(Relaxed));
        let pids: BTreeSet<_> = known
            .filter(|pid| !self.gone.contains(pid))
            .chain(self.members.keys().copied())
            .collect();
        let recorded: HashMap<_, _> = threads.iter().map(|thread| (thread.tid, thread)).collect();
        let mut unexplained = Vec::new();
        for pid in pids {
            if !procfs::exists(pid) {
                self.members.remove(&pid);
                self.gone.insert(pid);
                self.onlooker.forget(pid);
            } else if self.is_recorded(pid) {
                if has_new_files {
                    Code::of(pid);
                }
                let is_free = |tid: &u32| recorded.get(tid).is_none_or(|it| it.wait.is_none());
                unexplained.extend(procfs::threads(pid).filter(is_free).map(|tid| (pid, tid)));
            }
        }
        for thread in threads {
            let is_due = (self.looks + u64::from(thread.tid)).is_multiple_of(NAME_LIFE);
            if (is_due && thread.wait.is_none() || !self.names.contains_key(&thread.tid))
                && let Some(procfs::Status { name, .. }) = procfs::status(thread.tid)
            {
                self.names.insert(thread.tid, name);
            }
        }
        let stride = unexplained.len().div_ceil(THREADS_PER_LOOK).max(1);
        for (pid, tid) in unexplained.into_iter().skip(self.looks as usize % stride).step_by(stride)
        {
            self.sample(pid, tid, interval * stride as u64);
            for child in procfs::children(tid) {
                self.members
                    .entry(child)
                    .or_insert(Member { executable: PathBuf::new(), looks: 0 });
            }
        }
    }

    /// A new program gets one look's time to load the recorder, and is checked until it has.
    fn is_recorded(&mut self, pid: u32) -> bool {
        let Some(executable) = procfs::executable(pid) else { return true };
        let new = || Member { executable: executable.clone(), looks: 0 };
        let member = self.members.entry(pid).or_insert_with(new);
        if member.executable != executable {
            *member = new();
        }
        member.looks += 1;
        if member.looks.is_power_of_two() {
            self.runtimes.look_at(pid);
            self.trace.header.has_perf_map.fetch_or(perf_map::is_coming(pid).into(), Relaxed);
        }
        let is_stranger = self.strangers.contains_key(&pid);
        if member.looks == 2 || is_stranger && member.looks.is_power_of_two() {
            let maps = procfs::maps(pid);
            if maps.contains(&self.records) {
                self.strangers.remove(&pid);
            } else if !maps.is_empty() {
                self.strangers.insert(pid, file_name(&executable));
            }
        }
        !self.strangers.contains_key(&pid)
    }

    /// Counts `span` against a thread that is blocked, and has not told the recorder.
    fn sample(&mut self, pid: u32, tid: u32, span: Nanos) {
        let Some(call) = Onlooker::call(pid, tid) else { return };
        let mut threads = self.trace.live_threads();
        if threads.any(|(_, id, it)| id == tid && it.wait.start().is_some()) {
            return;
        }
        if !call.is_futex() {
            return self.onlooker.count(&mut self.blocked, pid, tid, call, span);
        }
        if Onlooker::call(pid, tid) != Some(call) {
            return;
        }
        let locate = || Code::of(tid).locate(call.pc).map(|(module, _)| file_name(&module.path));
        let file = self.code.entry((pid, call.pc)).or_insert_with(|| locate().unwrap_or_default());
        let (count, total) = self.sleeps.entry((pid, file.clone())).or_default();
        (*count, *total) = (*count + 1, *total + span);
    }

    /// One entry for each reason and name. `survivors` are the processes that outlive the recording.
    pub fn unseen(&self, survivors: &[u32]) -> Vec<Unseen> {
        let mut found = BTreeMap::<(Blind, String), Unseen>::new();
        let mut add = |reason: Blind, name: String, pid, wait: Option<Nanos>| {
            let new = Unseen {
                reason: reason.clone(),
                name: name.clone(),
                pid,
                processes: 0,
                wait_ns: None,
            };
            let entry = found.entry((reason, name)).or_insert(new);
            entry.processes += 1;
            entry.wait_ns = wait.map(|wait| wait + entry.wait_ns.unwrap_or(0));
        };
        let mut strangers = self.strangers.clone();
        // One that was slow to load may have ended before it was checked again.
        strangers.retain(|pid, name| {
            let executable = self.process(*pid).and_then(|it| self.text(&it.executable));
            executable.is_none_or(|path| file_name(path.as_ref()) != *name)
        });
        let mut is_go = HashMap::new();
        for (_, process) in self.trace.processes.iter() {
            let pid = process.pid.load(Relaxed);
            let [has_recorded, is_executing, was_spawned, has_openmp] = [
                &process.has_recorded,
                &process.is_executing,
                &process.was_spawned,
                &process.has_openmp,
            ]
            .map(|flag| flag.load(Relaxed) != 0);
            if is_executing || was_spawned && !has_recorded {
                strangers.insert(pid, self.text(&process.launched).unwrap_or_default());
            }
            let name = || strangers.get(&pid).cloned().unwrap_or_else(|| self.process_name(pid));
            let signal = process.signal.load(Relaxed) as i32;
            if CRASHES.contains(&signal) {
                add(Blind::Crashed { signal }, name(), pid, None);
            }
            if has_openmp {
                add(Blind::Openmp, name(), pid, None);
            }
            let executable = text(self.trace, process.executable.load(Relaxed)).unwrap_or_default();
            if *is_go.entry(executable).or_insert_with_key(|path| module::is_go(path.as_ref())) {
                add(Blind::Go, name(), pid, None);
            }
            if survivors.contains(&pid) {
                add(Blind::StillRunning, name(), pid, None);
            }
        }
        for (pid, reason) in self.runtimes.unseen() {
            add(reason, self.process_name(pid), pid, None);
        }
        for (pid, name) in &strangers {
            add(Blind::NotRecorded, name.clone(), *pid, None);
        }
        // One sighting may be of a recorded wait that ended and began again. A stranger's are of any wait.
        let sleeps = self
            .sleeps
            .iter()
            .filter(|((pid, _), (count, _))| *count > 1 && !strangers.contains_key(pid));
        for ((pid, module), (_, total)) in sleeps {
            let reason = Blind::DirectFutex { module: module.clone() };
            add(reason, self.process_name(*pid), *pid, Some(*total));
        }
        found.into_values().collect()
    }
}
