//! Owned permits, with errors in words: opening, resizing, draining and removing them.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use parkline::permits::{Error, OpenOptions, Permits};
use parkline::sys::clock::Deadline;

use super::access;
use super::inventory::{Entry, Kind};
use super::lease::{Lease, Obstacle};
use super::name::{plain_name, quoted};
use super::patience::Patience;

/// How often `drain` looks. A look ends at the first living holder or waiter.
const GLANCE: Duration = Duration::from_millis(25);

pub fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Io(error) if error.kind() == ErrorKind::NotFound)
}

pub fn explain(name: &OsStr, error: Error) -> anyhow::Error {
    match &error {
        _ if is_missing(&error) && Entry::find(Kind::Posix, name).is_some() => {
            anyhow!("that name belongs to a POSIX semaphore, not to permits")
        }
        _ if is_missing(&error) => {
            anyhow!("there is no such name; `parkline sem list` shows them all")
        }
        Error::Io(cause) => {
            let refusal = cause
                .raw_os_error()
                .and_then(|errno| access::explain_refusal(errno, Kind::Permits, name));
            refusal.unwrap_or_else(|| error.into())
        }
        _ => error.into(),
    }
}

fn try_open(name: &OsStr) -> Result<Permits, Error> {
    OpenOptions::new().for_the_command().open(plain_name(name)?)
}

pub fn open(name: &OsStr) -> Result<Permits> {
    try_open(name).map_err(|error| explain(name, error))
}

pub fn resize(name: &OsStr, count: u32) -> Result<()> {
    Ok(open(name)?.resize(count)?)
}

/// False if the time ran out.
pub fn drain(name: &OsStr, patience: &Patience) -> Result<bool> {
    let deadline = patience.limit().map(Deadline::after);
    let permits = match try_open(name) {
        Err(error) if is_missing(&error) && Entry::find(Kind::Posix, name).is_none() => {
            patience
                .voice
                .note(format_args!("there is no name {}, so nothing runs under it", quoted(name)));
            return Ok(true);
        }
        other => other.map_err(|error| explain(name, error))?,
    };
    // A waiter that moves to the name's next file is in neither for a moment.
    let mut has_settled = false;
    loop {
        if !permits.is_idle()? {
            if deadline.is_some_and(Deadline::has_passed) {
                return Ok(false);
            }
            has_settled = false;
        } else if permits.has_its_name() == Some(true) || std::mem::replace(&mut has_settled, true)
        {
            return Ok(true);
        }
        std::thread::sleep(GLANCE);
    }
}

pub fn remove(name: &OsStr, force: bool) -> Result<()> {
    let entry = Entry::find(Kind::Permits, name);
    if force {
        return Permits::unlink(plain_name(name)?).map_err(|error| match (&error, entry) {
            (Error::Io(cause), Some(entry)) if cause.kind() == ErrorKind::PermissionDenied => {
                access::only_the_owner(&entry)
            }
            _ => error.into(),
        });
    }
    // The holders of a deleted file do not have this one open.
    let is_busy = try_open(name).and_then(|permits| permits.is_idle()).is_ok_and(|idle| !idle);
    let removed = match &entry {
        Some(entry) if !is_busy => Lease::on_unused_permits(entry).and_then(Lease::remove),
        _ => Err(Obstacle::InUse),
    };
    match (removed, entry) {
        (Ok(()), _) => Ok(()),
        (Err(_), Some(entry)) if !entry.is_ours() => Err(access::only_the_owner(&entry)),
        (Err(obstacle), _) => bail!("{obstacle}; --force removes it anyway"),
    }
}
