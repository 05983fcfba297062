//! Ordinary POSIX semaphores, with errors in words.

use std::ffi::OsStr;
use std::io;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use parkline::arch::{AtomicU32, Ordering::Relaxed};
use parkline::raw::named_semaphore::{self, Accept, PREFIX};
use parkline::raw::semaphore::{MAX_VALUE, Semaphore};
use parkline::sys::Errno;
use parkline::sys::clock::Deadline;
use parkline::sys::clock::{MILLISECOND, SECOND};
use parkline::sys::futex::{Futex, Scope, pause_for};
use parkline::sys::shm::{Creation, MAX_FILE_NAME, Path};

use super::access::{self, Access};
use super::inventory::{Entry, Kind};
use super::name::plain_name;

/// An open semaphore.
pub struct Opened(NonNull<Semaphore>);

impl Opened {
    pub fn new(name: &OsStr) -> Result<Self> {
        Self::with(name, None, 0)
    }

    fn with(name: &OsStr, creation: Option<Creation>, value: u32) -> Result<Self> {
        let opened = named_semaphore::open(name.as_bytes(), creation, value, Accept::Shared);
        opened.map(Self).map_err(|errno| explain(name, errno))
    }
}

impl Deref for Opened {
    type Target = Semaphore;

    fn deref(&self) -> &Semaphore {
        // SAFETY: it stays mapped until the drop.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        // SAFETY: nothing borrows this open any more.
        let _ = unsafe { named_semaphore::close(self.0.as_ptr()) };
    }
}

fn explain(name: &OsStr, errno: Errno) -> Error {
    match errno {
        libc::ENAMETOOLONG => {
            anyhow!("the name is too long: at most {} bytes", MAX_FILE_NAME - PREFIX.len())
        }
        _ if Path::new(PREFIX, name.as_bytes()).is_err() => {
            anyhow!("a name must not be empty, or hold a slash after its start")
        }
        libc::ENOENT if Entry::find(Kind::Permits, name).is_some() => {
            anyhow!("that name belongs to owned permits, which `parkline sem run` takes")
        }
        libc::ENOENT => anyhow!("there is no such semaphore; `parkline sem list` shows them all"),
        libc::EEXIST => anyhow!("it already exists"),
        libc::ELOOP => anyhow!("its file is a symbolic link"),
        libc::EINVAL => {
            let reason = match Entry::find(Kind::Posix, name).map(|entry| entry.metadata) {
                Some(file) if !file.is_file() => "it is not a regular file",
                Some(file) if file.len() == 0 => "it is empty",
                Some(file) if file.len() < size_of::<libc::sem_t>() as u64 => "it is cut short",
                _ => "it holds something else",
            };
            anyhow!("not a semaphore file: {reason}")
        }
        other => access::explain_refusal(other, Kind::Posix, name)
            .unwrap_or_else(|| io::Error::from_raw_os_error(other).into()),
    }
}

pub fn create(name: &OsStr, value: u32, access: Access) -> Result<()> {
    access.check()?;
    plain_name(name)?;
    access.exactly(|creation| {
        Opened::with(name, Some(Creation { exclusive: true, ..creation }), value).map(drop)
    })
}

pub fn post(name: &OsStr) -> Result<()> {
    let posted = Opened::new(name)?.post();
    posted.map_err(|_| anyhow!("its value is already the greatest possible, {MAX_VALUE}"))
}

/// False if the time ran out.
pub fn wait(name: &OsStr, timeout: Option<Duration>) -> Result<bool> {
    let (semaphore, deadline) = (Opened::new(name)?, timeout.map(Deadline::after));
    loop {
        match semaphore.wait_rechecking(deadline) {
            Err(libc::EINTR) => {}
            outcome => return Ok(outcome.is_ok()),
        }
    }
}

pub fn remove(name: &OsStr) -> Result<()> {
    named_semaphore::unlink(name.as_bytes()).map_err(|errno| match Entry::find(Kind::Posix, name) {
        Some(entry) if errno == libc::EACCES => access::only_the_owner(&entry),
        _ => explain(name, errno),
    })
}

/// Whether the kernel sees a thread that sleeps here for the purpose. gVisor does not.
pub fn kernel_counts_sleepers() -> bool {
    static ANSWER: LazyLock<bool> = LazyLock::new(|| {
        let word = AtomicU32::new(0);
        let futex = || Futex::new(&word, Scope::Private);
        std::thread::scope(|scope| {
            let _ = std::thread::Builder::new().spawn_scoped(scope, || futex().nap(0, SECOND));
            let is_seen = (0..200).any(|_| {
                pause_for(MILLISECOND);
                futex().sleepers(1) == 1
            });
            word.store(1, Relaxed);
            futex().wake(1);
            is_seen
        })
    });
    *ANSWER
}
