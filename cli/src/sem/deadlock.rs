//! Nested jobs that wait for each other: every holder of a name waits for it, or has a descendant that does.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use nix::unistd::{Pid, getpid};
use parkline::permits::{Permits, Status};
use serde::Serialize;

use super::family;
use super::name::quoted;
use crate::output;

/// A nested job looks at these intervals, which double.
const FIRST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A pause is at least this many times a look.
const THRIFT: u32 = 100;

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

/// A look reads the whole queue, so of the waiters below one holder, only one takes it. That one has
/// this abstract address, which is free again however it ends.
fn take_office(name: &OsStr, holder: Pid) -> io::Result<UnixDatagram> {
    let name = BuildHasherDefault::<DefaultHasher>::new().hash_one(name);
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
        "parkline-deadlock-{name}-{holder}"
    ))?)
}

/// Runs `wait`. If an ancestor holds a permit, a thread looks for a deadlock meanwhile.
pub fn watch<T>(name: &OsStr, permits: &Permits, wait: impl FnOnce() -> T) -> T {
    let holders: BTreeSet<_> = permits.holdings().iter().flatten().map(|held| held.pid).collect();
    let is_holder = |process: &Pid| holders.contains(&(process.as_raw() as u32));
    let mut ancestors = family::lineage(getpid()).take_while(|_| !holders.is_empty());
    let Some(holder) = ancestors.find(is_holder) else { return wait() };
    let (over, is_over) = mpsc::channel::<()>();
    let look = move || {
        let (mut pause, mut was_stuck, mut office) = (FIRST_LOOK, false, None);
        while is_over.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = LONGEST_PAUSE.min(2 * pause);
            if office.is_none() {
                match take_office(name, holder) {
                    Err(error) if error.kind() == ErrorKind::AddrInUse => continue,
                    outcome => office = Some(outcome),
                }
            }
            let began = Instant::now();
            let links = permits.status().ok().and_then(|status| find(&status));
            // One look is no snapshot, so it takes two.
            match (std::mem::replace(&mut was_stuck, links.is_some()), links) {
                (true, Some(links)) => {
                    warn(name, &links);
                    let _ = is_over.recv();
                    return;
                }
                (false, Some(_)) => pause = FIRST_LOOK,
                (_, None) => pause = pause.max(THRIFT * began.elapsed()),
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
