//! What can go wrong with permits.

use std::{fmt, io};

use super::name::MAX_NAME_LENGTH;
use super::{MAX_PERMITS, VERSION};
use crate::sys::Errno;

/// Why an operation on [`Permits`](super::Permits) failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The name is empty or not UTF-8, or holds a control character or a slash after its start.
    BadName,
    /// The name is longer than [`MAX_NAME_LENGTH`].
    NameTooLong,
    /// The number of permits is 0, or more than [`MAX_PERMITS`].
    BadCount(u32),
    /// The name exists with another number of permits.
    CountMismatch {
        /// The number that it has.
        existing: u32,
        /// The number asked for.
        requested: u32,
    },
    /// The name's file is not a permits file, for the reason given.
    BadFile(&'static str),
    /// The name's file has this format version, which is newer than the library.
    NewerVersion(u32),
    /// The name's file has format version 1, and an older parkline has it open.
    OlderVersion,
    /// A call asked for no permits, or for more than there are.
    BadWeight {
        /// The number asked for.
        weight: u32,
        /// The number that there are.
        count: u32,
    },
    /// The system refused: the name is missing or taken, access is denied, there is no room.
    Io(io::Error),
}

pub(super) fn checked_count(count: u32) -> Result<u32, Error> {
    if (1..=MAX_PERMITS).contains(&count) { Ok(count) } else { Err(Error::BadCount(count)) }
}

impl Error {
    pub(super) fn os(errno: Errno) -> Self {
        match errno {
            libc::EBADMSG => Self::BadFile("it was cut short or overwritten while in use"),
            _ => Self::Io(io::Error::from_raw_os_error(errno)),
        }
    }

    /// The error number that the C API gives for this.
    pub(crate) fn errno(&self) -> Errno {
        match self {
            Self::BadName => libc::EINVAL,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::BadCount(_) | Self::BadWeight { .. } => libc::ERANGE,
            Self::CountMismatch { .. } => libc::EEXIST,
            Self::BadFile(_) => libc::EBADMSG,
            Self::NewerVersion(_) | Self::OlderVersion => libc::ENOTSUP,
            Self::Io(error) => error.raw_os_error().unwrap_or(libc::EIO),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadName => out.write_str(
                "a name must be UTF-8, not empty, and free of control characters and inner slashes",
            ),
            Self::NameTooLong => {
                write!(out, "the name is too long: at most {MAX_NAME_LENGTH} bytes")
            }
            Self::BadCount(count) => {
                write!(out, "the number of permits must be from 1 to {MAX_PERMITS}, not {count}")
            }
            Self::CountMismatch { existing, requested } => {
                write!(
                    out,
                    "it exists with a different number of permits: {existing}, not {requested}"
                )
            }
            Self::BadFile(reason) => write!(out, "not a permits file: {reason}"),
            Self::NewerVersion(version) => {
                write!(
                    out,
                    "its file has the newer version {version}; this parkline reads up to {VERSION}"
                )
            }
            Self::OlderVersion => out.write_str(
                "its file has version 1 and an older parkline is using it; it is converted once that has ended",
            ),
            Self::BadWeight { weight, count } => {
                write!(out, "the weight must be from 1 to the number of permits, {count}, not {weight}")
            }
            Self::Io(error) if error.raw_os_error() == Some(libc::ELOOP) => {
                out.write_str("its file is a symbolic link")
            }
            Self::Io(error) => error.fmt(out),
        }
    }
}

impl std::error::Error for Error {}
