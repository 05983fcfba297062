//! The gist of a recording of a program that someone else runs, as `compare` does.

use std::cell::Cell;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Instant;

use anyhow::{Context, ensure};
use nix::sys::signal::SigSet;
use serde::Serialize;

use super::recording::Recording;
use super::report::{Blind, CallSite, Ending, Family, Report};
use super::stack::Frame;
use super::watch::Watcher;
use super::{POLL_INTERVAL, text};
use crate::preload;

#[derive(Default, Serialize)]
pub struct Survey {
    pub processes: u32,
    /// On the objects that the preload replaces.
    pub posix: Waiting,
    /// On the program's own futexes.
    pub own: Waiting,
    /// In ways that the preload does not reach, such as on file locks or on libc's inner locks.
    pub other: Waiting,
    /// Programs that ran without the recorder, and so would without the preload.
    pub not_loaded: Vec<String>,
    /// Runtimes whose waits the recorder cannot see.
    pub runtimes: Vec<String>,
}

#[derive(Default, Serialize)]
pub struct Waiting {
    pub contention_ns: u64,
    pub contended_waits: u64,
    /// Waits for work or for an event.
    pub idle_waits: u64,
    /// The most contended entry, safe to print.
    pub top: Option<String>,
}

/// Calls `run`, which gets a function that makes a command record its waits, and one that ends the
/// recording before `run` returns.
pub fn survey<T>(
    run: impl FnOnce(&dyn Fn(&mut Command), &dyn Fn()) -> T,
) -> anyhow::Result<(T, Survey)> {
    // A missing recorder is found out here, where it can be told.
    preload::add_recorder(&mut Command::new(""))?;
    let recording = &Recording::new(false).context("cannot make room for the records")?;
    let (running, has_ended) = mpsc::channel::<()>();
    let watch = move || {
        // Signals are for the thread that forwards them.
        let _ = SigSet::all().thread_block();
        let (mut watcher, started) = (Watcher::new(recording), Instant::now());
        while has_ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            watcher.look();
        }
        watcher.look();
        Survey::of(&watcher.finish(&[], Ending::Duration, started.elapsed(), false))
    };
    std::thread::scope(|scope| {
        let watcher = std::thread::Builder::new().spawn_scoped(scope, watch)?;
        let (watcher, survey) = (Cell::new(Some((running, watcher))), Cell::new(None));
        let stop = || {
            if let Some((running, watcher)) = watcher.take() {
                drop(running);
                survey.set(watcher.join().ok());
            }
        };
        let record = |command: &mut Command| {
            let _ = preload::add_recorder(command);
            recording.offer_to(command);
        };
        let result = run(&record, &stop);
        stop();
        let survey: Survey = survey.take().context("its records could not be read")?;
        ensure!(survey.processes > 0, "nothing was recorded");
        Ok((result, survey))
    })
}

impl Survey {
    fn of(report: &Report) -> Self {
        let mut survey = Self { processes: report.processes, ..Self::default() };
        for site @ CallSite { lock, waits, .. } in &report.sites {
            let sum = match lock.kind.family() {
                Family::Posix => &mut survey.posix,
                Family::Futex => &mut survey.own,
                Family::Other => &mut survey.other,
            };
            if waits.contended {
                sum.contended_waits = sum.contended_waits.saturating_add(waits.times.waits);
                sum.contention_ns = sum.contention_ns.saturating_add(waits.times.wait_ns);
                sum.top.get_or_insert_with(|| text::title(site, &Frame::label));
            } else {
                sum.idle_waits = sum.idle_waits.saturating_add(waits.times.waits);
            }
        }
        for unseen in &report.unseen {
            match &unseen.reason {
                Blind::NotRecorded => survey.not_loaded.push(unseen.name.clone()),
                Blind::Go => survey.runtimes.push("Go".into()),
                Blind::Openmp => survey.runtimes.push("OpenMP".into()),
                Blind::Runtime { runtime, .. } => survey.runtimes.push((*runtime).into()),
                // A futex in the program's own code may as well be an idle worker's.
                Blind::DirectFutex { module } if module.starts_with("libc") => {
                    survey.other.contention_ns += unseen.wait_ns.unwrap_or(0);
                    let top = || "libc's inner locks, such as those of stdio and malloc".into();
                    survey.other.top.get_or_insert_with(top);
                }
                _ => {}
            }
        }
        survey.runtimes.dedup();
        survey
    }
}
