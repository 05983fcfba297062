//! Paths, built on the stack.

use crate::sys::Errno;

/// Where named objects live.
pub const FOLDER: &str = "/dev/shm/";
/// The longest file name, `NAME_MAX`.
pub const MAX_FILE_NAME: usize = 255;

/// A path with a NUL after it.
#[derive(Clone, Debug)]
pub struct Path {
    bytes: [u8; FOLDER.len() + MAX_FILE_NAME + 1],
    length: usize,
}

impl Path {
    /// The file of the object `name`, of the kind that `prefix` marks. Leading slashes are dropped.
    /// Fails with `EINVAL` if the rest is empty or holds a slash or NUL, or with `ENAMETOOLONG`.
    pub fn new(prefix: &str, mut name: &[u8]) -> Result<Self, Errno> {
        while let [b'/', rest @ ..] = name {
            name = rest;
        }
        if name.is_empty() || name.contains(&b'/') || name.contains(&0) {
            return Err(libc::EINVAL);
        }
        if prefix.len() + name.len() > MAX_FILE_NAME {
            return Err(libc::ENAMETOOLONG);
        }
        Ok(Self::folder().with(prefix.as_bytes()).with(name))
    }

    pub(super) fn folder() -> Self {
        Self::empty().with(FOLDER.as_bytes())
    }

    /// A temporary name, which is no object's.
    pub(super) fn draft(number: u64) -> Self {
        Self::folder().with(b".parkline-draft.").with_number(number)
    }

    /// The file behind one of this thread's descriptors, even if it has no name.
    pub(super) fn descriptor(descriptor: i32) -> Self {
        Self::empty().with(b"/proc/thread-self/fd/").with_number(descriptor as u64)
    }

    fn empty() -> Self {
        Self { bytes: [0; _], length: 0 }
    }

    fn with(mut self, more: &[u8]) -> Self {
        self.bytes[self.length..][..more.len()].copy_from_slice(more);
        self.length += more.len();
        self
    }

    fn with_number(self, number: u64) -> Self {
        let places = (0..=number.checked_ilog10().unwrap_or(0)).rev();
        places.fold(self, |path, place| path.with(&[b'0' + (number / 10u64.pow(place) % 10) as u8]))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The address of an object's file name, without the folder.
    pub(super) fn address_in_folder(&self) -> usize {
        self.address() + FOLDER.len()
    }

    /// The address of the C string, for a system call.
    pub(super) fn address(&self) -> usize {
        self.bytes.as_ptr() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_out_of_the_folder() {
        let path = |name: &[u8]| Path::new("sem.", name).map(|path| path.as_bytes().to_vec());
        assert_eq!(path(b"//..").unwrap(), b"/dev/shm/sem...");
        for bad in [&b""[..], b"/", b"a/b", b"../a", b"a/", b"a\0b"] {
            assert_eq!(path(bad), Err(libc::EINVAL));
        }
        assert!(path(&[b'x'; 251]).is_ok());
        assert_eq!(path(&[b'x'; 252]), Err(libc::ENAMETOOLONG));
    }

    #[test]
    fn descriptors_are_written_in_decimal() {
        assert_eq!(Path::descriptor(0).as_bytes(), b"/proc/thread-self/fd/0");
        assert_eq!(Path::descriptor(1090).as_bytes(), b"/proc/thread-self/fd/1090");
    }
}
