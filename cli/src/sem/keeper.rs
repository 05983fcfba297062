//! Keeps a permit held for as long as a job lives, whatever else is killed.
//!
//! Three processes each keep the permit's holder alive, and none passes that on to its children:
//!
//! | Process | Through | Covers |
//! |---|---|---|
//! | The wrapper | Its handle | The ordinary case |
//! | The keeper, a fork of the wrapper | A second lock | A killed wrapper |
//! | The command | A lock of its own, and its id in the permit's note | Both being killed, or a keeper yet to start |
//!
//! The keeper is also the wrapper's [`Witness`].

use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::setsid;
use parkline::permits::Deputy;

use super::family;
use crate::launch::ExitWatch;
use crate::launch::witness::{Questions, Witness};

/// How often a keeper that has lost its wrapper looks at the job.
const GLANCE: Duration = Duration::from_millis(50);

/// It keeps the permit until every process that is mentioned to it has ended.
pub fn start(deputy: &Deputy) -> Result<Witness> {
    let lock = deputy.second_lock()?;
    Ok(Witness::start(c"permit-keeper", Some(lock.as_raw_fd()), |questions| {
        keep(deputy, questions)
    })?)
}

fn keep(deputy: &Deputy, questions: Questions) {
    deputy.mark();
    let mut job = Vec::new();
    questions.answer(|process| job.push((process, ExitWatch::new(process.as_raw() as u32))));

    // The wrapper has been killed, and with it the means to adopt the job's orphans.
    let _ = setsid();
    while let Some((process, exit)) = job.pop() {
        let mut awaited = family::awaited_child(process);
        while !exit.sleep(GLANCE) && (exit.works() || kill(process, None) != Err(Errno::ESRCH)) {
            awaited = family::awaited_child(process);
        }
        job.extend(awaited.map(|child| (child, ExitWatch::new(child.as_raw() as u32))));
    }
}
