//! One run on one side: the preparation, the server, and the timed command.

use std::io;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use super::capture::Capture;
use super::family::{self, Usage};
use super::input::Input;
use super::metric::Metric;
use super::server::{Served, Server};
use super::subject::Subject;
use crate::launch::{self, Child, ExitWatch, Fate, Finished, Reprieve};
use crate::preload;

const READY_TIMEOUT: Duration = Duration::from_secs(30);
const READY_INTERVAL: Duration = Duration::from_millis(25);
/// How often a waiting parkline looks whether the server lives.
const SERVER_INTERVAL: Duration = Duration::from_millis(200);
/// How long what is left of a run has to exit after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);

/// What a run cost.
pub struct Sample {
    /// In seconds.
    pub wall: f64,
    pub usage: Usage,
    pub status: ExitStatus,
    pub metric: Option<f64>,
    pub server: Option<Served>,
}

pub struct Run {
    pub sample: Sample,
    /// Its standard output, if that was asked for.
    pub output: Option<Capture>,
}

/// Why a run gave no sample.
pub enum Trouble {
    Failed(Failure),
    /// parkline was told to stop, and everything that it started has ended.
    Interrupted(Signal),
    Error(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Trouble {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub struct Failure {
    /// Such as "the server exited with status 1".
    pub event: String,
    /// Lines to follow that, each after a newline.
    pub details: String,
    /// Whether the timed command itself ended badly.
    pub is_bad_status: bool,
}

fn failed(event: String, details: String) -> Trouble {
    Trouble::Failed(Failure { event, details, is_bad_status: false })
}

pub struct Trial {
    pub timed: Subject,
    pub prepare: Option<Subject>,
    pub server: Option<Subject>,
    pub ready: Option<Subject>,
    pub metric: Option<Metric>,
    pub input: Input,
    pub timeout: Option<Duration>,
    pub ignores_failure: bool,
    pub shows_output: bool,
    pub keeps_output: bool,
    /// Children that parkline was born with, such as the `tee` of `2> >(tee log)`.
    pub strangers: Vec<Pid>,
}

impl Trial {
    /// `choose_locks` gets the command that is being compared: the server's, if there is one.
    /// `after_load` is called before a server is stopped.
    pub fn run(
        &self,
        choose_locks: &dyn Fn(&mut Command),
        after_load: &dyn Fn(),
    ) -> Result<Run, Trouble> {
        let reprieve = Reprieve::begin()?;
        let run = self.prepare().and_then(|()| match &self.server {
            Some(server) => self.serve(server, choose_locks, after_load),
            None => self.time(choose_locks, None),
        });
        if run.is_err() || launch::stop_request().is_some() {
            family::end_descendants(&self.strangers, GRACE);
        }
        while let Ok(Some(_orphan)) = family::reap() {}
        drop(reprieve);
        launch::stop_request().map_or(run, |signal| Err(Trouble::Interrupted(signal)))
    }

    /// A command on glibc, with no input, and with all of its output in the log.
    fn helper(&self, subject: &Subject, is_shown: bool) -> anyhow::Result<(Command, Capture)> {
        let (mut command, log) = (subject.program.command(), Capture::new()?);
        preload::remove_from(&mut command);
        command.stdin(Stdio::null());
        match is_shown {
            true => command.stdout(io::stderr()),
            false => command.stdout(log.stream()?).stderr(log.stream()?),
        };
        Ok((command, log))
    }

    fn prepare(&self) -> Result<(), Trouble> {
        let Some(prepare) = &self.prepare else { return Ok(()) };
        let (command, log) = self.helper(prepare, self.shows_output)?;
        let event = match self.finish(prepare.program.spawn(command)?, self.timeout, None)? {
            Some(finished) if finished.status.success() => return Ok(()),
            Some(finished) => Fate::from(finished.status).to_string(),
            None => self.overrun(),
        };
        Err(failed(format!("the --prepare command {event}"), log.last_words("Its output")))
    }

    fn serve(
        &self,
        subject: &Subject,
        choose_locks: &dyn Fn(&mut Command),
        after_load: &dyn Fn(),
    ) -> Result<Run, Trouble> {
        let (mut command, log) = self.helper(subject, self.shows_output)?;
        choose_locks(&mut command);
        let mut server = Server::start(command).context("cannot start the server")?;
        let readiness = self.await_ready(&server);
        let when = if readiness.is_ok() { "" } else { " before it was ready" };
        let mut run = readiness.and_then(|()| {
            server.note_ready();
            self.time(&|_| {}, Some(&server))
        });
        if matches!(run, Err(Trouble::Failed(_))) {
            // A load can notice a dying server before its parent does.
            server.dies_within(SERVER_INTERVAL);
        }
        after_load();
        let served = server.stop()?;
        let last_words = log.last_words("The server's output");
        match (served, &mut run) {
            (Err(fate), _) => return Err(failed(format!("the server {fate}{when}"), last_words)),
            (Ok(served), Ok(run)) => run.sample.server = Some(served),
            (Ok(_), Err(Trouble::Failed(failure))) => failure.details += &last_words,
            (Ok(_), Err(_)) => {}
        }
        run
    }

    fn await_ready(&self, server: &Server) -> Result<(), Trouble> {
        let Some(ready) = &self.ready else { return Ok(()) };
        let (limit, started) = (self.timeout.unwrap_or(READY_TIMEOUT), Instant::now());
        let mut last_words = String::new();
        while let Some(left) = limit.checked_sub(started.elapsed()) {
            let (command, log) = self.helper(ready, false)?;
            match self.finish(ready.program.spawn(command)?, Some(left), Some(server))? {
                Some(finished) if finished.status.success() => return Ok(()),
                None if !last_words.is_empty() => break,
                _ => last_words = log.last_words("The output of --ready"),
            }
            // Asking often would slow a server that takes long to start.
            let pause = (started.elapsed() / 10).clamp(READY_INTERVAL, 10 * READY_INTERVAL);
            if server.dies_within(pause) || launch::stop_request().is_some() {
                break;
            }
        }
        Err(failed(
            format!("the server was not ready within {limit:?} (see --timeout)"),
            last_words,
        ))
    }

    fn time(
        &self,
        choose_locks: &dyn Fn(&mut Command),
        server: Option<&Server>,
    ) -> Result<Run, Trouble> {
        let mut command = self.timed.program.command();
        preload::remove_from(&mut command);
        choose_locks(&mut command);
        command.stdin(self.input.rewound().context("cannot rewind standard input")?);
        let (output, errors) = (Capture::new()?, Capture::new()?);
        let is_read = self.keeps_output || self.metric.is_some();
        match (is_read, self.shows_output) {
            (true, _) => command.stdout(output.stream()?).stderr(errors.stream()?),
            (false, true) => command.stdout(io::stderr()),
            (false, false) => command.stdout(Stdio::null()).stderr(errors.stream()?),
        };

        let started = Instant::now();
        let finished = self.finish(self.timed.program.spawn(command)?, self.timeout, server)?;
        let wall = started.elapsed().as_secs_f64();

        if self.shows_output {
            output.show().and_then(|()| errors.show())?;
        }
        let failure = |event: String, is_bad_status| {
            let details =
                output.last_words("Its standard output") + &errors.last_words("Its standard error");
            let event = format!("{} {event}", self.timed.name);
            Trouble::Failed(Failure { event, details, is_bad_status })
        };
        let Finished { status, usage } = finished.ok_or_else(|| failure(self.overrun(), false))?;
        if !status.success() && !self.ignores_failure {
            return Err(failure(Fate::from(status).to_string(), true));
        }
        let metric = self.metric.as_ref().map(|metric| metric.read([&output, &errors]));
        let metric = metric.transpose().map_err(|event| failure(event, false))?;
        let sample = Sample { wall, usage: usage.into(), status, metric, server: None };
        Ok(Run { sample, output: self.keeps_output.then_some(output) })
    }

    fn overrun(&self) -> String {
        format!("ran past the --timeout of {:?}", self.timeout.unwrap_or_default())
    }

    /// Waits for `child`. `None` if it had to be ended, as time ran out or the server died.
    fn finish(
        &self,
        mut child: Child,
        limit: Option<Duration>,
        server: Option<&Server>,
    ) -> io::Result<Option<Finished>> {
        if limit.is_none() && server.is_none() {
            return child.wait().map(Some);
        }
        let (exit, started) = (ExitWatch::new(child.id()), Instant::now());
        let interval = if exit.works() { SERVER_INTERVAL } else { Duration::from_millis(1) };
        loop {
            let left = limit.unwrap_or(Duration::MAX).saturating_sub(started.elapsed());
            exit.sleep(left.min(interval));
            if let Some(finished) = child.try_wait()? {
                return Ok(Some(finished));
            }
            if left.is_zero() || server.is_some_and(|server| server.dies_within(Duration::ZERO)) {
                break;
            }
        }
        let spared = self.strangers.iter().copied().chain(server.map(Server::keeper));
        family::end_descendants(&spared.collect::<Vec<_>>(), GRACE);
        child.kill()?;
        child.wait().map(|_| None)
    }
}
