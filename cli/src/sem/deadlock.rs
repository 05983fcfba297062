//! Nested jobs that wait for each other: every holder of a name waits for it, or has a descendant that does.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use nix::unistd::{Pid, getpid};
use parkline::permits::{Permits, Status};
use serde::Serialize;

use super::family;
use super::name::quoted;
use crate::output;

/// A nested job looks at these intervals, which double.
const FIRST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A holder, and the waiter that it is or that descends from it.
#[derive(Serialize)]
pub struct Link {
    holder: u32,
    waiter: u32,
}

pub fn find(status: &Status) -> Option<Vec<Link>> {
    if status.queue.first()?.weight <= status.available || status.held.iter().any(|it| !it.is_local)
    {
        return None;
    }
    // Each process that has a waiter below it. A walk ends where an earlier one has been.
    let mut waits_for = HashMap::new();
    for waiter in status.queue.iter().filter(|waiter| waiter.is_local) {
        for process in family::lineage(Pid::from_raw(waiter.pid as i32)) {
            if *waits_for.entry(process.as_raw() as u32).or_insert(waiter.pid) != waiter.pid {
                break;
            }
        }
    }
    let holders: BTreeSet<_> = status.held.iter().map(|held| held.pid).collect();
    let link = |holder| Some(Link { holder, waiter: *waits_for.get(&holder)? });
    holders.into_iter().map(link).collect::<Option<Vec<_>>>().filter(|links| !links.is_empty())
}

pub fn warn(name: &OsStr, links: &[Link]) {
    let describe = |link: &Link| match link.holder == link.waiter {
        true => format!("{} waits itself", link.holder),
        false => format!("{} through {}", link.holder, link.waiter),
    };
    output::warn(format_args!(
        "deadlock: every holder of {} is also waiting for it ({}); give nested jobs a name of their own",
        quoted(name),
        links.iter().map(describe).collect::<Vec<_>>().join(", "),
    ));
}

/// Runs `wait`. If an ancestor holds a permit, a thread looks for a deadlock meanwhile.
pub fn watch<T>(name: &OsStr, permits: &Permits, wait: impl FnOnce() -> T) -> T {
    let holders: BTreeSet<_> = permits.holdings().iter().flatten().map(|held| held.pid).collect();
    let holds = |process: Pid| holders.contains(&(process.as_raw() as u32));
    if holders.is_empty() || !family::lineage(getpid()).any(holds) {
        return wait();
    }
    let (over, is_over) = mpsc::channel::<()>();
    let look = move || {
        let (mut pause, mut was_stuck) = (FIRST_LOOK, false);
        while is_over.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            // One look is no snapshot, so it takes two.
            match permits.status().ok().and_then(|status| find(&status)) {
                Some(links) if was_stuck => return warn(name, &links),
                Some(_) => (pause, was_stuck) = (FIRST_LOOK, true),
                None => (pause, was_stuck) = (LONGEST_PAUSE.min(2 * pause), false),
            }
        }
    };
    thread::scope(|scope| {
        let _over = over;
        if let Err(error) = thread::Builder::new().spawn_scoped(scope, look) {
            output::warn(format_args!("cannot watch for a deadlock: {error}"));
        }
        wait()
    })
}
