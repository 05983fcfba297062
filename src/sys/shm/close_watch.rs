//! News that some description of a file has ended, in any process.

use super::call::call;
use super::file::File;
use super::path::Path;
use crate::sys::Errno;

/// An inotify instance that watches one file.
#[derive(Debug)]
pub struct CloseWatch(File);

impl CloseWatch {
    /// Needs `/proc`, and permission to read the file.
    pub fn new(file: &File) -> Result<Self, Errno> {
        let path = Path::descriptor(file.descriptor());
        let flags = (libc::IN_NONBLOCK | libc::IN_CLOEXEC) as usize;
        // SAFETY: the descriptor is new, and the path is a C string.
        unsafe {
            let events = File::reclaim(call(libc::SYS_inotify_init1, [flags])? as i32);
            let args = [events.descriptor() as usize, path.address(), libc::IN_CLOSE as usize];
            call(libc::SYS_inotify_add_watch, args).map(|_| Self(events))
        }
    }

    /// True if nothing has been closed since the last call.
    pub fn is_quiet(&self) -> bool {
        let mut events = [0u8; 1024];
        let args = [self.0.descriptor() as usize, events.as_mut_ptr() as usize, events.len()];
        // SAFETY: the kernel writes within the buffer.
        unsafe { call(libc::SYS_read, args) == Err(libc::EAGAIN) }
    }
}
