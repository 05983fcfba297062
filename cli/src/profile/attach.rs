//! `parkline profile --pid`: sample a process that is already running.

pub mod blocked;
mod hangs;
mod ledger;
mod places;
mod sampler;
mod target;
mod unwind;
mod wait;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::unistd::Pid;

use super::report::{Blind, Cause, Deadlock, Ending, Library, Report, Unseen};
use super::runtimes::Runtimes;
use super::{Args, DEADLOCKED, Outputs, code, module, ranking, text};
use crate::launch::{self, ExitWatch, Reprieve};
use crate::output;
use crate::procfs;
use blocked::Blocked;
use ledger::Ledger;
use sampler::Sampler;
use target::Target;

const DURATION: Duration = Duration::from_secs(10);
/// The mean time between samples, unless they cost too much for that.
const INTERVAL: Duration = Duration::from_millis(10);
/// A pause is at least this many times a sample's cost, which leaves sampling 2.5% of a processor.
const THRIFT: u32 = 40;
/// How long a wait must last to be part of a hang.
const PATIENCE: Duration = Duration::from_millis(1200);

/// How often to look for new descendants.
const CENSUS: Duration = Duration::from_millis(200);

/// One process.
struct Subject {
    sampler: Sampler,
    ledger: Ledger,
    name: String,
    looks: u64,
}

impl Subject {
    fn new(target: Target, is_first: bool) -> Self {
        let name = procfs::status(target.pid).map(|it| it.name).unwrap_or_default();
        Self { sampler: Sampler::new(target, is_first), ledger: Ledger::default(), name, looks: 0 }
    }

    /// False if it has ended.
    fn look(&mut self, now: Instant) -> anyhow::Result<bool> {
        let Self { sampler, ledger, name, looks } = self;
        loop {
            if !sampler.target.is_same_program() {
                let Some(target) = sampler.target.reopen()? else { return Ok(false) };
                *name = procfs::status(target.pid).map(|it| it.name).unwrap_or_default();
                *looks = (*looks).min(1);
                ledger.close();
                sampler.follow(target);
            }
            match sampler.look(now) {
                Ok(()) => return Ok(true),
                // An exiting process refuses too.
                Err(_) if !sampler.target.is_same_program() => {}
                Err(error) => return Err(target::refusal(sampler.target.pid, &error)),
            }
        }
    }
}

/// A process and its descendants.
#[derive(Default)]
struct Tree {
    root: u32,
    live: BTreeMap<u32, Subject>,
    ended: Vec<(String, Ledger)>,
    unseen: BTreeMap<(Blind, String), BTreeSet<u32>>,
    refused: BTreeSet<u32>,
    blocked: Blocked,
    runtimes: Runtimes,
    samples: u64,
}

impl Tree {
    fn note(&mut self, reason: Blind, pid: u32) {
        if let Some(status) = procfs::status(pid).filter(|it| !"ZX".contains(it.state)) {
            self.unseen.entry((reason, status.name)).or_default().insert(pid);
        }
    }

    fn find_descendants(&mut self) {
        for pid in procfs::descendants(Pid::from_raw(self.root as i32), &[Pid::this()]) {
            let pid = pid.as_raw() as u32;
            if let Entry::Vacant(place) = self.live.entry(pid) {
                match Target::open(pid) {
                    Ok(target) => _ = place.insert(Subject::new(target, false)),
                    // One that is exiting refuses too, but not twice.
                    Err(_) if self.refused.insert(pid) => {}
                    Err(_) => self.note(Blind::Unreadable, pid),
                }
            }
        }
    }

    /// Samples each process, for `span`. Fails if the first cannot be read, and gives false if it has ended.
    fn look(&mut self, now: Instant, span: u64) -> anyhow::Result<bool> {
        for pid in Vec::from_iter(self.live.keys().copied()) {
            let Some(subject) = self.live.get_mut(&pid) else { continue };
            match subject.look(now) {
                Ok(true) => {}
                outcome if pid == self.root => return outcome,
                _ => {
                    self.ended.extend(self.live.remove(&pid).map(|it| (it.name, it.ledger)));
                    continue;
                }
            }
            subject.looks += 1;
            // The first look stands for no time. It reads the files, and shows which sleeps then last.
            if subject.looks > 1 {
                let sampler = &mut subject.sampler;
                subject.ledger.add(sampler, span);
                let calls = Vec::from_iter(
                    sampler.threads.iter().filter_map(|(tid, it)| Some((*tid, it.call?))),
                );
                for (tid, call) in calls {
                    self.blocked.add(pid, tid, call, span, || sampler.stack(tid, &call));
                }
            }
            if subject.looks.is_power_of_two() {
                self.runtimes.look_at(pid);
            }
            if subject.looks == 2 && module::is_go(format!("/proc/{pid}/exe").as_ref()) {
                self.note(Blind::Go, pid);
            }
        }
        Ok(true)
    }
}

pub fn execute(args: &Args, pid: u32) -> anyhow::Result<ExitCode> {
    let target = Target::open(pid)?;
    let outputs = Outputs::open(args)?;
    let (pid, duration) = (target.pid, args.duration.unwrap_or(DURATION));
    // Each process takes a descriptor.
    let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(RLIMIT_NOFILE, most, most));
    let is_preloaded = procfs::maps(pid).contains("/libparkline_preload");
    let reprieve = Reprieve::begin()?;
    output::note(format_args!("sampling process {pid} for {duration:?}; Ctrl-C reports sooner"));

    let mut tree =
        Tree { root: pid, live: [(pid, Subject::new(target, true))].into(), ..Tree::default() };
    let (ending, elapsed, hangs) = watch(args, duration, &mut tree);
    drop(reprieve);

    if procfs::status(pid).is_some_and(|it| "Tt".contains(it.state)) {
        output::warn("the process is stopped, by a signal or a debugger, and shows no waits then");
    }
    let command = &tree.live[&pid].sampler.target.command;
    let command = command.iter().map(|word| word.to_string_lossy().into()).collect();
    Vec::from_iter(tree.runtimes.unseen())
        .into_iter()
        .for_each(|(pid, reason)| tree.note(reason, pid));
    let processes = (tree.live.len() + tree.ended.len()) as u32;
    let (mut observed, blocked) = tree.blocked.finish();
    for Subject { sampler, ledger, name, .. } in tree.live.into_values() {
        observed.extend(ledger.finish(&name, |tid| sampler.threads.contains_key(&tid)));
    }
    observed
        .extend(tree.ended.into_iter().flat_map(|(name, ledger)| ledger.finish(&name, |_| true)));
    hangs.iter().for_each(|hang| output::eprint(text::deadlock(hang, args.view())));
    let (deadlocks, suspected_deadlocks) = hangs.into_iter().partition(|it| it.is_proven);
    let unseen = tree.unseen.into_iter().filter_map(|((reason, name), pids)| {
        Some(Unseen {
            reason,
            name,
            pid: *pids.first()?,
            processes: pids.len() as u32,
            wait_ns: None,
        })
    });
    let report = Report {
        sampled: true,
        samples: Some(tree.samples),
        library: if is_preloaded { Library::Parkline } else { Library::Glibc },
        processes,
        deadlocks,
        suspected_deadlocks,
        blocked,
        unseen: unseen.collect(),
        hints: tree.runtimes.hints(),
        ..Report::new(command, ending, elapsed.as_nanos() as u64, ranking::rank(observed))
    };
    Ok(match (outputs.publish(&report), ending) {
        (_, Ending::Deadlock) => DEADLOCKED.into(),
        (false, _) => launch::FAILED.into(),
        (true, _) => ExitCode::SUCCESS,
    })
}

/// Samples until it is time to report. Returns why, the time covered, and the hangs at the end.
fn watch(args: &Args, duration: Duration, tree: &mut Tree) -> (Ending, Duration, Vec<Deadlock>) {
    let exit = ExitWatch::new(tree.root);
    let mut started = Instant::now();
    let (mut last, mut counted) = (started, None);
    loop {
        let (now, cpu_before, files) = (Instant::now(), cpu_time(), code::files_read());
        let is_first = counted.is_none();
        if counted.is_none_or(|then| now - then >= CENSUS) {
            counted = Some(now);
            tree.find_descendants();
        }
        match tree.look(now, (now - last).as_nanos() as u64) {
            Ok(true) => {}
            Ok(false) => return (Ending::Gone, now - started, Vec::new()),
            Err(error) => {
                output::warn(error);
                return (Ending::Duration, last - started, Vec::new());
            }
        }
        let now = if is_first { Instant::now() } else { now };
        match is_first {
            true => started = now,
            false => tree.samples += 1,
        }
        last = now;

        let find = |it: &Subject| hangs::find(&it.sampler, now, PATIENCE.min(duration / 2));
        // A worker that waits for ever may be meant to.
        let matters = |hang: &Deadlock| {
            hang.is_proven || hang.cause != Cause::AllWaiting || hang.threads[0].pid == tree.root
        };
        let hangs = Vec::from_iter(tree.live.values().flat_map(find).filter(matters));
        if hangs.iter().any(|hang| hang.is_proven) && !args.keep_running {
            return (Ending::Deadlock, now - started, hangs);
        }
        if !is_first && (now - started >= duration || launch::stop_request().is_some()) {
            return (Ending::Duration, now - started, hangs);
        }
        // A file is read only once, and a pause to match would be a long blind spot.
        let is_typical = files == code::files_read();
        let cost = if is_typical { cpu_time() - cpu_before } else { Duration::ZERO };
        exit.sleep(pause(cost).min(duration.saturating_sub(started.elapsed())));
    }
}

/// The pause after a sample that took `cost` of processor time.
fn pause(cost: Duration) -> Duration {
    // A steady beat could fall in step with the program's.
    let jitter = 0.5 + (RandomState::new().hash_one(()) % 1000) as f64 / 1000.0;
    (cost * THRIFT).max(INTERVAL).mul_f64(jitter)
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampling_takes_under_three_percent_of_a_processor_whatever_a_sample_costs() {
        for cost in [10, 300, 50_000].map(Duration::from_micros) {
            let paused: Duration = (0..1000).map(|_| pause(cost)).sum();
            assert!((cost * 1000).div_duration_f64(paused) < 0.03, "{cost:?}");
        }
    }
}
