//! Other processes, known by their ids. In doubt, a process counts as running.

use core::num::NonZeroU32;

use super::call::{HERE, call, identity_at};
use super::file::File;
use crate::sys::pid_namespace::BASE;
use crate::sys::{Errno, process};

/// Every process id fits in this many bits.
pub const PID_BITS: u32 = 22;
/// So does a [`Namespace`].
pub const NAMESPACE_BITS: u32 = 20;

/// A PID namespace. No two that exist at once have the same number.
pub type Namespace = NonZeroU32;

/// The calling process's PID namespace. It takes `/proc`, or Linux 6.11.
pub fn namespace() -> Option<Namespace> {
    const PIDFD_GET_PID_NAMESPACE: usize = 0xff05;
    // SAFETY: the path is a C string.
    let identity = unsafe { identity_at(HERE, c"/proc/self/ns/pid".as_ptr() as usize, 0) };
    let identity = identity.or_else(|_| {
        let own = open(process::id())?;
        // SAFETY: the request takes no pointer, and returns a new descriptor.
        unsafe {
            let args = [own.descriptor() as usize, PIDFD_GET_PID_NAMESPACE, 0];
            File::reclaim(call(libc::SYS_ioctl, args)? as i32).identity()
        }
    });
    let number = identity.ok()?.1.checked_sub(BASE).filter(|number| number >> NAMESPACE_BITS == 0);
    Namespace::new(number? as u32)
}

fn open(id: u32) -> Result<File, Errno> {
    // SAFETY: the call takes numbers, and returns a new descriptor.
    unsafe { call(libc::SYS_pidfd_open, [id as usize, 0]).map(|new| File::reclaim(new as i32)) }
}

/// Whether a process with this id has yet to end. Before Linux 5.3, a zombie has.
pub fn is_running(id: u32) -> bool {
    StampedPid(id.into()).is_running()
}

/// A process id, and above it a stamp or 0. Since Linux 6.9, the stamp tells a process from a later
/// one with the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StampedPid(u64);

impl StampedPid {
    pub fn current() -> Self {
        let id = process::id();
        Self(u64::from(id) | open(id).map_or(0, |process| stamp(&process)))
    }

    pub fn from_word(word: u64) -> Option<Self> {
        (word != 0).then_some(Self(word))
    }

    pub fn word(self) -> u64 {
        self.0
    }

    pub fn id(self) -> u32 {
        (self.0 % (1 << PID_BITS)) as u32
    }

    pub fn is_running(self) -> bool {
        let (id, wanted) = (self.id(), self.0 >> PID_BITS << PID_BITS);
        let Ok(process) = open(id) else {
            // SAFETY: signal 0 is not sent.
            return id != 0
                && unsafe { call(libc::SYS_kill, [id as usize, 0]) } != Err(libc::ESRCH);
        };
        let mut exit = libc::pollfd { fd: process.descriptor(), events: libc::POLLIN, revents: 0 };
        let mut no_time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let args = [&raw mut exit as usize, 1, &raw mut no_time as usize];
        // SAFETY: the kernel writes only to the event and the time.
        let has_ended = unsafe { call(libc::SYS_ppoll, args) } == Ok(1);
        !has_ended && (wanted == 0 || [0, wanted].contains(&stamp(&process)))
    }
}

fn stamp(process: &File) -> u64 {
    process.identity().map_or(0, |(_, inode)| inode << PID_BITS)
}
