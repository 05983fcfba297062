//! Why the comparison came out as it did, from one more run that is recorded on glibc.

use std::time::Duration;

use serde::Serialize;

use super::statistics::Verdict;
use super::trial::{Trial, Trouble};
use crate::launch;
use crate::output::escape;
use crate::profile::{self, Survey, Waiting};

/// Waiting for less than this share of a run could not make a verdict.
const SLIGHT: f64 = 0.02;
/// About what one sleep and wake-up costs, in seconds, apart from the wait itself.
const HAND_OFF: f64 = 10e-6;
/// Below this many seconds a process, starting it is much of its time.
const SHORT_PROCESS: f64 = 0.02;
const MANY_PROCESSES: u32 = 10;
const NAMES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    PosixLocks,
    LongHolds,
    LostPreload,
    OwnLocks,
    OutOfReach,
    ManyProcesses,
    ShortRun,
    HardlyWaits,
}

#[derive(Serialize)]
pub struct Reason {
    kind: Kind,
    pub text: String,
    recorded: Survey,
}

/// The error is a warning: the comparison stands without its reason.
pub fn find(trial: &mut Trial, longest: Duration, verdict: Verdict) -> Result<Reason, String> {
    // A result is waiting, so this run must not hang.
    trial.timeout = trial.timeout.or(Some(Duration::from_secs(30 + 10 * longest.as_secs())));
    let cause = match profile::survey(|record, stop| trial.run(record, stop)) {
        Ok((Ok(run), recorded)) => {
            let is_server = trial.server.is_some();
            return Ok(Reason::new(recorded, run.sample.wall, is_server, verdict));
        }
        Ok((Err(Trouble::Failed(failure)), _)) => failure.event,
        Ok((Err(Trouble::Error(error)), _)) | Err(error) => format!("{error:#}"),
        Ok((Err(Trouble::Interrupted(signal)), _)) => launch::die_of(signal),
    };
    if let Some(signal) = launch::stop_request() {
        launch::die_of(signal);
    }
    Err(format!("the recorded run gave no reason: {cause}"))
}

/// The seconds that better locks could save at most.
fn stake(waiting: &Waiting) -> f64 {
    waiting.contention_ns as f64 / 1e9 + waiting.idle_waits as f64 * HAND_OFF
}

/// What the sleeps and wake-ups themselves cost. The rest of a wait is for the holder's work.
fn overhead(waiting: &Waiting) -> f64 {
    (waiting.contended_waits + waiting.idle_waits) as f64 * HAND_OFF
}

fn span(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
}

/// Follows "its threads".
fn describe(waiting: &Waiting, wall: f64) -> String {
    let (contention, run) = (waiting.contention_ns as f64 / 1e9, span(wall));
    match &waiting.top {
        Some(top) if contention >= stake(waiting) / 2.0 => {
            format!("waited {} in a run of {run}, most of all for {top}", span(contention))
        }
        _ => format!("slept and were woken {} times in a run of {run}", waiting.idle_waits),
    }
}

fn list(names: &[String]) -> String {
    let rest = (names.len() > NAMES).then(|| format!("{} more", names.len() - NAMES));
    names.iter().take(NAMES).map(escape).chain(rest).collect::<Vec<_>>().join(", ")
}

impl Reason {
    fn new(recorded: Survey, wall: f64, is_server: bool, verdict: Verdict) -> Self {
        let subject = if is_server { "The server" } else { "The program" };
        let Survey { processes, posix, own, other, not_loaded, runtimes } = &recorded;
        let matters = |waiting| stake(waiting) >= SLIGHT * wall;
        let is_brief = wall / f64::from(*processes) < SHORT_PROCESS;
        let lost = format!(
            "The preload did not reach {}, which had the same locks on both sides. A program loses \
             it if it is static, or if LD_PRELOAD is cleared, as by env -i or sudo.",
            list(not_loaded),
        );
        let most = if stake(posix) >= stake(own) { posix } else { own };
        let (kind, mut text) = if matters(other) && stake(other) > stake(most) {
            let text = format!(
                "{subject} waits by means that parkline does not replace. On glibc its threads {}.",
                describe(other, wall),
            );
            (Kind::OutOfReach, text)
        } else if matters(most) && overhead(posix) + overhead(own) < SLIGHT * wall {
            let text = format!(
                "{subject} waits because locks are held for long, and not because locking is slow. On \
                 glibc its threads {}, and only {} times. No lock library shortens a hold, though \
                 it may change who goes first. `parkline profile` shows the holders.",
                describe(most, wall),
                most.contended_waits,
            );
            (Kind::LongHolds, text)
        } else if matters(posix) && stake(posix) >= stake(own) {
            let text = format!(
                "{subject} waits on locks that parkline replaces. On glibc its threads {}.",
                describe(posix, wall),
            );
            (Kind::PosixLocks, text)
        } else if matters(own) {
            let text = format!(
                "{subject} waits on futexes of its own, and parkline shortens such waits where they \
                 are brief. On glibc its threads {}.",
                describe(own, wall),
            );
            (Kind::OwnLocks, text)
        } else if !runtimes.is_empty() {
            let text = format!(
                "{subject} uses {}, which waits by means of its own. parkline can neither record nor \
                 shorten those waits.",
                list(runtimes),
            );
            (Kind::OutOfReach, text)
        } else if !not_loaded.is_empty() {
            (Kind::LostPreload, lost.clone())
        } else if is_brief && *processes >= MANY_PROCESSES {
            let text = format!(
                "The cost is that of starting many short processes: {processes} forks and execs in \
                 {}. They hardly wait for locks, and on parkline each program loads one more library.",
                span(wall),
            );
            (Kind::ManyProcesses, text)
        } else if wall < SHORT_PROCESS {
            let text = "Runs this short mostly time start-up. Give the program more work.";
            (Kind::ShortRun, text.into())
        } else {
            let conclusion = match verdict {
                Verdict::Unclear => "There is little for parkline to gain.",
                _ => {
                    "Look for the difference in locks that are taken without a wait, or in start-up."
                }
            };
            let (waited, run) = (span(stake(posix) + stake(own)), span(wall));
            let text = format!(
                "{subject} hardly waits for locks: about {waited} in a run of {run}. {conclusion}"
            );
            (Kind::HardlyWaits, text)
        };
        if kind != Kind::LostPreload && !not_loaded.is_empty() {
            text = format!("{text} {lost}");
        }
        Self { kind, text, recorded }
    }

    /// Whether more runs would be a waste.
    pub fn rules_out_a_gain(&self) -> bool {
        let Survey { posix, own, .. } = &self.recorded;
        !matches!(self.kind, Kind::PosixLocks | Kind::OwnLocks) && stake(posix) + stake(own) < 1e-3
            || matches!(self.kind, Kind::HardlyWaits | Kind::LongHolds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reason_follows_from_the_larger_stake() {
        let contended = |millis: u64| Waiting {
            contention_ns: millis * 1_000_000,
            contended_waits: millis * 100,
            idle_waits: 0,
            top: Some("a lock".into()),
        };
        let idle = |idle_waits| Waiting { idle_waits, ..Waiting::default() };
        for (posix, own, processes, wall, kind) in [
            (contended(500), contended(100), 1, 1.0, Kind::PosixLocks),
            (Waiting { contended_waits: 50, ..contended(500) }, idle(0), 1, 1.0, Kind::LongHolds),
            (idle(50_000), idle(0), 1, 1.0, Kind::PosixLocks),
            (contended(100), contended(500), 1, 1.0, Kind::OwnLocks),
            (contended(1), idle(50_000), 1, 1.0, Kind::OwnLocks),
            (contended(5), idle(100), 20, 1.0, Kind::HardlyWaits),
            (idle(0), idle(0), 200, 1.0, Kind::ManyProcesses),
            (idle(0), idle(0), 1, 0.002, Kind::ShortRun),
        ] {
            let survey = Survey { processes, posix, own, ..Survey::default() };
            let reason = Reason::new(survey, wall, false, Verdict::Unclear);
            assert_eq!(reason.kind, kind, "{}", reason.text);
            let can_gain = matches!(kind, Kind::PosixLocks | Kind::OwnLocks);
            assert_eq!(reason.rules_out_a_gain(), !can_gain, "{}", reason.text);
        }
    }

    #[test]
    fn a_runtime_that_passes_libc_by_is_out_of_reach() {
        let survey = Survey { processes: 1, runtimes: vec!["Go".into()], ..Survey::default() };
        let reason = Reason::new(survey, 1.0, false, Verdict::Unclear);
        assert!(reason.kind == Kind::OutOfReach && reason.rules_out_a_gain(), "{}", reason.text);
    }
}
