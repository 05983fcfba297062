//! Opening, making and removing a name's file.

use std::sync::atomic::Ordering::Relaxed;

use super::error::{Error, checked_count};
use super::forks::folder;
use super::layout::{self, Mapped};
use super::marks::{self, Marks};
use super::name::{PREFIX, is_plain_text};
use super::presence::{Presence, User};
use crate::sys::shm::{self, Creation, File, Path};

pub(super) fn path_of(name: &str) -> Result<Path, Error> {
    match Path::new(PREFIX, name.as_bytes()) {
        Ok(path) if is_plain_text(name.as_bytes()) => Ok(path),
        Err(libc::ENAMETOOLONG) => Err(Error::NameTooLong),
        _ => Err(Error::BadName),
    }
}

pub(super) fn obtain(
    path: &Path,
    creation: Option<Creation>,
    fill: impl Fn(&File) -> Result<(), Error>,
) -> Result<(File, Mapped), Error> {
    let failure = |errno| match errno {
        libc::EINVAL => Error::BadFile("it is not a regular file"),
        other => Error::os(other),
    };
    shm::obtain(path, creation, fill, Mapped::new, failure)
}

/// A nameless file for a name that has holders but no file. A look at them must not make one: it
/// would belong to whoever looked.
pub(super) fn stand_in(path: &Path) -> Result<(File, Mapped), Error> {
    let marks = Marks::new(folder().map_err(Error::os)?, path).find(None);
    let count = marks.iter().map(|mark| mark.count).min().ok_or(Error::os(libc::ENOENT))?;
    let file = shm::nameless().map_err(Error::os)?;
    layout::fill(&file, count)?;
    Mapped::new(&file).map(|mapped| (file, mapped))
}

pub(super) fn enter(
    (file, mapped): (File, Mapped),
    path: Path,
    user: User,
) -> Result<Presence, Error> {
    let presence = Presence::new(file, mapped, path, user).map_err(Error::os)?;
    presence.pool().inherit(&presence.mapped.header().is_settled);
    presence.join().and_then(|_| presence.pool().sweep()).map_err(Error::os)?;
    Ok(presence)
}

/// The file that has the name now. If there is none, it makes one like `old`.
pub(super) fn successor(old: &Presence) -> Result<Presence, Error> {
    let (path, count) = (old.descriptor.path.clone(), old.count());
    let status = old.descriptor.checked().and_then(|file| file.status()).unwrap_or(old.status);
    let fill = |file: &File| {
        layout::fill(file, checked_count(count)?)?;
        file.take_after(&status).map_err(Error::os)
    };
    enter(obtain(&path, Some(Creation::private()), fill)?, path, old.user)
}

/// Removes a name, and parts its holders and handles from it.
pub(super) fn unlink(name: &str) -> Result<(), Error> {
    let path = path_of(name)?;
    let marks = Marks::new(folder().map_err(Error::os)?, &path);
    // Whoever finds the name gone must find the flag too, or it would make the name again.
    let opened = obtain(&path, None, |_| Ok(())).ok();
    let set_flag =
        |value| opened.iter().for_each(|it| it.1.header().is_detached.store(value, Relaxed));
    set_flag(1);
    let mut origins: Vec<_> = marks.find(None).iter().map(|mark| mark.origin).collect();
    match shm::unlink(&path) {
        Err(libc::ENOENT) if !origins.is_empty() => {}
        outcome => outcome.inspect_err(|_| set_flag(0)).map_err(Error::os)?,
    }
    // A permit may have been marked since the first look.
    let own = opened.and_then(|it| it.0.identity().ok()).map(|(_, inode)| marks.origin(inode));
    origins.extend(own.filter(|own| marks.find(None).iter().any(|mark| mark.origin == *own)));
    origins.sort_unstable();
    origins.dedup();
    // With no room for a tombstone, they count until they end.
    origins.into_iter().for_each(|origin| _ = marks.forget(origin));
    marks::remove_needless_tombstones();
    Ok(())
}
