//! A command that runs under a permit, from its start until the last of its work has ended.
//!
//! A shell that dies of a signal leaves its foreground command running. So this process adopts the
//! command's orphans, and after a signal it waits for those that are not plainly background.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signal::{SigHandler, SigSet, signal};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getpid};
use parkline::permits::{Deputy, Permits};

use super::patience::Voice;
use super::{family, keeper, vfork};
use crate::launch::signals::{self, Received};
use crate::launch::witness::{self, Witness};
use crate::launch::{self, LaunchError, Program};
use crate::output;

const HANDLED: [Signal; 7] = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
/// A job that ends within this time needs no keeper, which would cost more than the job.
const INFANCY: Duration = Duration::from_millis(3);
/// How often to look at the name's file, and at orphans, one of which may have moved to a session of its own.
const GLANCE: Duration = Duration::from_millis(250);
/// How long to wait for orphans before saying so.
const SILENCE: Duration = Duration::from_secs(1);

pub struct Job<'a> {
    permits: &'a Permits,
    keeper: Option<Witness>,
    /// The children that this process was started with, such as that of a `>(tee log)`.
    strangers: Vec<Pid>,
    was_told_to_stop: bool,
}

impl<'a> Job<'a> {
    /// From here on, no signal that can be forwarded ends this process.
    pub fn prepare(permits: &'a Permits) -> Self {
        let _ = SigSet::from_iter(HANDLED).thread_block();
        // SAFETY: the default action runs no code. If it were ignored, statuses would be lost.
        let _ = unsafe { signal(SIGCHLD, SigHandler::SigDfl) };
        let _ = set_child_subreaper(true);
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let strangers = match waitid(Id::All, peek) {
            Err(Errno::ECHILD) => Vec::new(),
            _ => family::children(getpid()),
        };
        Self { permits, keeper: None, strangers, was_told_to_stop: false }
    }

    pub fn run(&mut self, program: &Program, deputy: &Deputy, voice: Voice) -> Result<ExitStatus> {
        if !deputy.is_recognized() {
            self.keeper = Some(keeper::start(deputy).context("cannot start the permit's keeper")?);
        }
        let command = self.start(program, deputy)?;
        while let Some(received) = self.next_signal(Some(Duration::ZERO)) {
            witness::forward_early(self.keeper.as_ref(), received, command);
        }
        let mut status = self.reap(Some(command));
        if status.is_none() {
            self.forward_a_signal(&[command], Some(INFANCY));
            status = self.reap(Some(command));
        }
        if status.is_none() {
            self.ensure_a_keeper(deputy, &[command]);
        }
        let status = loop {
            match status {
                Some(status) => break status,
                None => self.forward_a_signal(&[command], Some(GLANCE)),
            }
            // The job counts even if this fails. It keeps the name's mode, group and N for newcomers.
            let _ = self.permits.restore();
            status = self.reap(Some(command));
        };
        if self.was_told_to_stop || status.signal().is_some_and(|signal| signal != libc::SIGPIPE) {
            self.outlast_orphans(deputy, voice);
        }
        Ok(status)
    }

    fn start(&mut self, program: &Program, deputy: &Deputy) -> Result<Pid> {
        let (mut command, mut failure) = (Some(program.command()), None);
        let become_the_command = || {
            // SAFETY: this is the child, and it ends in `exec` or `_exit`.
            unsafe { deputy.stand_in() };
            self.keeper.iter().for_each(|keeper| keeper.mention(getpid()));
            failure = command.take().map(|command| program.exec(command));
            failure.as_ref().map_or(launch::FAILED, LaunchError::exit_code).into()
        };
        // SAFETY: there is one thread and no handler. `exec` leaks the command, and a shared hold
        // on the environment, which this process does not change again.
        let child = unsafe { vfork::run(become_the_command) }.context("cannot start a process")?;
        let Some(failure) = failure else { return Ok(child) };
        let _ = waitpid(child, None);
        Err(failure.into())
    }

    /// The job is running by now, so it goes on even without a keeper.
    fn ensure_a_keeper(&mut self, deputy: &Deputy, processes: &[Pid]) {
        if self.keeper.is_none() {
            let started = keeper::start(deputy);
            self.keeper = started
                .inspect_err(|error| {
                    output::warn(format_args!("cannot start the permit's keeper: {error}"))
                })
                .ok();
        }
        if let Some(keeper) = &self.keeper {
            processes.iter().for_each(|process| keeper.mention(*process));
        }
    }

    fn outlast_orphans(&mut self, deputy: &Deputy, voice: Voice) {
        let (mut known, mut silent_since) = (Vec::new(), Some(Instant::now()));
        loop {
            self.reap(None);
            let mut orphans = family::children(getpid());
            orphans.retain(|child| {
                Some(*child) != self.keeper.as_ref().map(|keeper| keeper.id)
                    && !self.strangers.contains(child)
                    && !family::is_background(*child)
            });
            if orphans.is_empty() {
                return;
            }
            let new: Vec<_> = orphans.iter().copied().filter(|new| !known.contains(new)).collect();
            if !new.is_empty() {
                self.ensure_a_keeper(deputy, &new);
            }
            if silent_since.take_if(|since| since.elapsed() >= SILENCE).is_some() {
                let ids: Vec<_> = orphans.iter().map(Pid::to_string).collect();
                voice.note(format_args!(
                    "keeping the permit for what the command left running: {}",
                    ids.join(" ")
                ));
            }
            self.forward_a_signal(&orphans, Some(GLANCE));
            known = orphans;
        }
    }

    /// Reaps every child that has ended, and returns the status of `wanted` if it is among them.
    fn reap(&mut self, wanted: Option<Pid>) -> Option<ExitStatus> {
        let (mut found, mut status) = (None, 0);
        // SAFETY: the call writes only the status.
        while let child @ 1.. = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
            if Some(Pid::from_raw(child)) == wanted {
                found = Some(ExitStatus::from_raw(status));
            }
        }
        found
    }

    /// `None` if a child has ended or the time has passed.
    fn next_signal(&mut self, limit: Option<Duration>) -> Option<Received> {
        let received =
            signals::next(SigSet::from_iter(HANDLED), limit).filter(|it| it.signal != SIGCHLD)?;
        self.was_told_to_stop |= ![SIGUSR1, SIGUSR2].contains(&received.signal);
        Some(received)
    }

    /// Waits for a signal, and sends it to those of `children` that it has not reached already.
    fn forward_a_signal(&mut self, children: &[Pid], limit: Option<Duration>) {
        if let Some(received) = self.next_signal(limit) {
            witness::forward(self.keeper.as_ref(), received, children);
        }
    }
}
