//! Opening, making and removing a name's file.

use std::sync::atomic::Ordering::Relaxed;

use super::error::{Error, checked_count};
use super::handle::Permits;
use super::layout::{self, Mapped};
use super::marks::Marks;
use super::name::{PREFIX, is_plain_text};
use super::presence::{Presence, User, folder};
use crate::sys::shm::{self, Creation, File, Path};

/// How to open or create [`Permits`].
///
/// ```
/// use parkline::permits::{OpenOptions, Permits};
///
/// # let name = &format!("parkline-doc-options-{}", std::process::id());
/// let for_the_group = OpenOptions::new().create(8).exclusive(true).mode(0o660).open(name)?;
/// # Permits::unlink(name)?;
/// # Ok::<(), parkline::permits::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct OpenOptions {
    count: Option<u32>,
    creation: Creation,
    user: User,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// Options that open an existing name.
    pub fn new() -> Self {
        Self { count: None, creation: Creation::private(), user: User::Program }
    }

    /// Creates a missing name with `count` permits. An existing one must have that many.
    pub fn create(self, count: u32) -> Self {
        Self { count: Some(count), ..self }
    }

    /// With [`create`](Self::create), whether an existing name is an error.
    pub fn exclusive(self, exclusive: bool) -> Self {
        Self { creation: Creation { exclusive, ..self.creation }, ..self }
    }

    /// A new file's permissions, less the umask. The default is `0o600`. Every user of the permits
    /// needs to read and write it.
    pub fn mode(self, mode: u32) -> Self {
        Self { creation: Creation { mode, ..self.creation }, ..self }
    }

    /// A new file's group, which must be one of the caller's.
    pub fn group(self, id: u32) -> Self {
        Self { creation: Creation { group: Some(id), ..self.creation }, ..self }
    }

    /// For the `parkline` command.
    #[doc(hidden)]
    pub fn for_the_command(self) -> Self {
        Self { user: User::Command, ..self }
    }

    /// Opens `name`. Leading slashes are ignored.
    pub fn open(self, name: &str) -> Result<Permits, Error> {
        let path = path_of(name)?;
        self.count.map(checked_count).transpose()?;
        let fill = |file: &File| layout::fill(file, self.count.unwrap_or_default());
        let creation = self.count.map(|_| self.creation);
        let opened = match obtain(&path, creation, fill) {
            Err(error) if creation.is_none() && error.errno() == libc::ENOENT => stand_in(&path)?,
            other => other?,
        };
        let existing = opened.1.count();
        if let Some(requested) = self.count.filter(|&count| count != existing) {
            return Err(Error::CountMismatch { existing, requested });
        }
        enter(opened, path, self.user).map(Permits::new)
    }
}

fn path_of(name: &str) -> Result<Path, Error> {
    match Path::new(PREFIX, name.as_bytes()) {
        Ok(path) if is_plain_text(name.as_bytes()) => Ok(path),
        Err(libc::ENAMETOOLONG) => Err(Error::NameTooLong),
        _ => Err(Error::BadName),
    }
}

fn obtain(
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
fn stand_in(path: &Path) -> Result<(File, Mapped), Error> {
    let marks = Marks::new(folder().map_err(Error::os)?, path).find(None);
    let count = marks.iter().map(|mark| mark.count).min().ok_or(Error::os(libc::ENOENT))?;
    let file = shm::nameless().map_err(Error::os)?;
    layout::fill(&file, count)?;
    Mapped::new(&file).map(|mapped| (file, mapped))
}

fn enter((file, mapped): (File, Mapped), path: Path, user: User) -> Result<Presence, Error> {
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
    Ok(())
}
