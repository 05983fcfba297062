//! The ways to get a handle.

use super::error::{Error, checked_count};
use super::files::{enter, obtain, path_of, stand_in};
use super::handle::Permits;
use super::layout;
use super::presence::User;
use crate::sys::shm::{Creation, File};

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

impl Permits {
    /// Opens an existing name.
    pub fn open(name: &str) -> Result<Self, Error> {
        OpenOptions::new().open(name)
    }

    /// Opens a name that has `count` permits, or creates it, private to the user.
    pub fn open_or_create(name: &str, count: u32) -> Result<Self, Error> {
        OpenOptions::new().create(count).open(name)
    }
}
