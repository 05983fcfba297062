//! Owned permits, with errors in words: opening, resizing, draining and removing them.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use parkline::permits::{self, Error, OpenOptions, Permits};
use parkline::sys::clock::Deadline;
use parkline::sys::shm::FOLDER;

use super::access;
use super::inventory::{Entry, Kind};
use super::lease::Lease;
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
    OpenOptions::new().childless().open(plain_name(name)?)
}

pub fn open(name: &OsStr) -> Result<Permits> {
    try_open(name).map_err(|error| explain(name, error))
}

pub fn resize(name: &OsStr, count: u32) -> Result<()> {
    let resized = open(name)?.resize(count);
    match resized {
        Err(Error::OlderVersion) => upgrade(name, count)
            .context("its file has version 1, which must be replaced while nothing uses it"),
        other => Ok(other?),
    }
}

/// Puts a file of the present version in the place of an idle one of version 1, in one step.
fn upgrade(name: &OsStr, count: u32) -> Result<()> {
    let entry = Entry::find(Kind::Permits, name).context("it has just been removed")?;
    let lease = Lease::on_unused_permits(&entry).map_err(|obstacle| anyhow!("{obstacle}"))?;
    let mut draft = tempfile::Builder::new().prefix(".parkline-draft.").tempfile_in(FOLDER)?;
    draft.write_all(&permits::upgrade(&lease.contents()?, count)?)?;
    draft.as_file().set_len(permits::FILE_SIZE as u64)?;
    fchown(&draft, Some(entry.metadata.uid()), Some(entry.metadata.gid()))?;
    draft.as_file().set_permissions(Permissions::from_mode(entry.mode()))?;
    lease.confirm().map_err(|obstacle| anyhow!("{obstacle}"))?;
    Ok(draft.persist(&entry.path).map(drop)?)
}

/// False if the time ran out.
pub fn drain(name: &OsStr, patience: &Patience) -> Result<bool> {
    let deadline = patience.limit().map(Deadline::after);
    let mut permits = match try_open(name) {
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
        if permits.is_idle()? {
            match permits.has_its_name() {
                Some(true) => return Ok(true),
                _ if !std::mem::replace(&mut has_settled, true) => {}
                Some(false) => (permits, has_settled) = (open(name)?, false),
                None => return Ok(true),
            }
        } else if deadline.is_some_and(Deadline::has_passed) {
            return Ok(false);
        }
        std::thread::sleep(GLANCE);
    }
}

pub fn remove(entry: &Entry, force: bool) -> Result<()> {
    if force {
        return Permits::unlink(plain_name(&entry.name)?).map_err(|error| match &error {
            Error::Io(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                access::only_the_owner(entry)
            }
            _ => error.into(),
        });
    }
    match Lease::on_unused_permits(entry).and_then(Lease::remove) {
        Ok(()) => Ok(()),
        Err(_) if !entry.is_ours() => Err(access::only_the_owner(entry)),
        Err(obstacle) => bail!("{obstacle}; --force removes it anyway"),
    }
}
