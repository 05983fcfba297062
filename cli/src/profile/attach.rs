//! `parkline profile --pid`: sample a process that is already running.

mod code;
mod hangs;
mod ledger;
mod places;
mod sampler;
mod target;
mod unwind;
mod wait;

use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use super::report::{Blind, Deadlock, Ending, Report, Unseen};
use super::{Args, DEADLOCKED, Outputs, module, ranking, text};
use crate::launch::{self, ExitWatch, Reprieve};
use crate::output;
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

pub fn execute(args: &Args, pid: u32) -> anyhow::Result<ExitCode> {
    let target = Target::open(pid)?;
    let outputs = Outputs::open(args)?;
    let (pid, duration) = (target.pid, args.duration.unwrap_or(DURATION));
    let is_go = module::is_go(format!("/proc/{pid}/exe").as_ref());
    let reprieve = Reprieve::begin()?;
    output::note(format_args!("sampling process {pid} for {duration:?}; Ctrl-C reports sooner"));

    let (mut sampler, mut ledger) = (Sampler::new(target), Ledger::default());
    let (ending, elapsed, hangs) = watch(args, duration, &mut sampler, &mut ledger);
    drop(reprieve);

    if target::status(pid).is_some_and(|it| "Tt".contains(it.state)) {
        output::warn("the process is stopped, by a signal or a debugger, and shows no waits then");
    }
    let first = sampler.threads.get(&pid).or(sampler.threads.values().next());
    let name = first.map(|it| it.status.name.clone()).unwrap_or_default();
    let samples = Some(ledger.samples);
    let observed = ledger.finish(&name, |tid| sampler.threads.contains_key(&tid));
    let command = sampler.target.command.iter().map(|word| word.to_string_lossy().into()).collect();
    hangs.iter().for_each(|hang| output::eprint(text::deadlock(hang, args.view())));
    let (deadlocks, suspected_deadlocks) = hangs.into_iter().partition(|it| it.is_proven);
    let go = is_go.then_some(Unseen { reason: Blind::Go, name, pid, processes: 1, wait_ns: None });
    let report = Report {
        sampled: true,
        samples,
        deadlocks,
        suspected_deadlocks,
        unseen: go.into_iter().collect(),
        ..Report::new(command, ending, elapsed.as_nanos() as u64, ranking::rank(observed))
    };
    Ok(match (outputs.publish(&report), ending) {
        (_, Ending::Deadlock) => DEADLOCKED.into(),
        (false, _) => launch::FAILED.into(),
        (true, _) => ExitCode::SUCCESS,
    })
}

/// Samples until it is time to report. Returns why, the time covered, and the hangs at the end.
fn watch(
    args: &Args,
    duration: Duration,
    sampler: &mut Sampler,
    ledger: &mut Ledger,
) -> (Ending, Duration, Vec<Deadlock>) {
    let exit = ExitWatch::new(sampler.target.pid);
    let mut started = Instant::now();
    let (mut last, mut looks) = (started, 0);
    loop {
        let (now, cpu_before, files) = (Instant::now(), cpu_time(), sampler.code.files_read());
        if !sampler.target.is_same_program() {
            let target = match sampler.target.reopen() {
                Ok(Some(target)) => target,
                Ok(None) => return (Ending::Gone, now - started, Vec::new()),
                Err(error) => {
                    output::warn(error);
                    return (Ending::Duration, last - started, Vec::new());
                }
            };
            ledger.close();
            sampler.follow(target);
        }
        if let Err(error) = sampler.look(now) {
            // An exiting process refuses too.
            if sampler.target.is_same_program() {
                output::warn(target::refusal(sampler.target.pid, &error));
                return (Ending::Duration, last - started, Vec::new());
            }
            continue;
        }
        // The first look stands for no time. It reads the files, and shows which sleeps then last.
        let now = if looks == 0 { Instant::now() } else { now };
        match looks {
            0 => started = now,
            _ => ledger.add(sampler, (now - last).as_nanos() as u64),
        }
        (last, looks) = (now, looks + 1);

        let hangs = hangs::find(sampler, now, PATIENCE.min(duration / 2));
        if hangs.iter().any(|hang| hang.is_proven) && !args.keep_running {
            return (Ending::Deadlock, now - started, hangs);
        }
        if looks > 1 && (now - started >= duration || launch::stop_request().is_some()) {
            return (Ending::Duration, now - started, hangs);
        }
        // A file is read only once, and a pause to match would be a long blind spot.
        let is_typical = files == sampler.code.files_read();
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
