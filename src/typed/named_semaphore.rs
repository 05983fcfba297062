//! A handle on a named POSIX semaphore.

use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::ptr::NonNull;

use super::Semaphore;
use crate::raw::named_semaphore::{self as raw, Accept};
use crate::sys::shm::{Creation, Path};

/// A [`Semaphore`] that processes find by name: the one that `sem_open` gives a C program.
///
/// It lasts until it is [unlinked](Self::unlink) or the machine restarts. A unit is lost if its
/// holder is killed, aborts or calls `exit`, and given back twice if a forked child drops an
/// inherited guard. [`Permits`](crate::Permits) have neither fault.
///
/// ```
/// use parkline::NamedSemaphore;
///
/// # let name = &format!("parkline-doc-named-{}", std::process::id());
/// let printers = NamedSemaphore::open_or_create(name, 1)?;
/// let printing = printers.acquire();
/// assert_eq!(NamedSemaphore::open(name)?.value(), 0);
/// drop(printing);
/// NamedSemaphore::unlink(name)?;
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// A bad name or value is `InvalidInput`, and a file that is no semaphore is `InvalidData`. Others,
/// such as `NotFound`, `AlreadyExists` and `PermissionDenied`, come from the system.
pub struct NamedSemaphore(NonNull<Semaphore>);

// SAFETY: it acts as a shared reference to a `Semaphore`, and any thread may close it.
unsafe impl Send for NamedSemaphore {}
// SAFETY: as above.
unsafe impl Sync for NamedSemaphore {}

impl NamedSemaphore {
    /// Opens an existing name. Leading slashes are ignored.
    pub fn open(name: &str) -> io::Result<Self> {
        Self::obtain(name, None, 0)
    }

    /// Opens a name as it is, or creates it with `value` units, private to the user.
    pub fn open_or_create(name: &str, value: u32) -> io::Result<Self> {
        Self::obtain(name, Some(Creation::private()), value)
    }

    /// Creates a name that must not exist, with `value` units and the permissions `mode`, less the
    /// umask. Every user of the semaphore needs to read and write it.
    pub fn create_new(name: &str, value: u32, mode: u32) -> io::Result<Self> {
        Self::obtain(name, Some(Creation { mode, exclusive: true, group: None }), value)
    }

    /// Removes a name. Open handles go on sharing its semaphore.
    pub fn unlink(name: &str) -> io::Result<()> {
        raw::unlink(checked(name)?).map_err(io::Error::from_raw_os_error)
    }

    fn obtain(name: &str, creation: Option<Creation>, value: u32) -> io::Result<Self> {
        if value > Semaphore::MAX_VALUE {
            let cause = format!("a semaphore's value is at most 2^31 - 1, not {value}");
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        match raw::open(checked(name)?, creation, value, Accept::Shared) {
            Ok(semaphore) => Ok(Self(semaphore.cast())),
            Err(libc::EINVAL) => {
                let cause = format!("the file named {name:?} is not a semaphore");
                Err(io::Error::new(ErrorKind::InvalidData, cause))
            }
            Err(error) => Err(io::Error::from_raw_os_error(error)),
        }
    }
}

fn checked(name: &str) -> io::Result<&[u8]> {
    let cause = match Path::new(raw::PREFIX, name.as_bytes()) {
        Ok(_) => return Ok(name.as_bytes()),
        Err(libc::ENAMETOOLONG) => "is too long",
        Err(_) => "is empty, or holds a NUL or an inner slash",
    };
    Err(io::Error::new(ErrorKind::InvalidInput, format!("the semaphore name {name:?} {cause}")))
}

impl Deref for NamedSemaphore {
    type Target = Semaphore;

    #[inline]
    fn deref(&self) -> &Semaphore {
        // SAFETY: it is mapped until this handle closes, and `Semaphore` has the raw one's layout.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for NamedSemaphore {
    fn drop(&mut self) {
        // SAFETY: this undoes the handle's own open, and nothing borrows the handle any more.
        let _ = unsafe { raw::close(self.0.as_ptr().cast()) };
    }
}

impl std::fmt::Debug for NamedSemaphore {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("NamedSemaphore").field("value", &self.value()).finish()
    }
}
