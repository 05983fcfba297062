//! The names of permits.

use super::Error;
use crate::sys::shm::{MAX_FILE_NAME, Path};

/// What the name of a permits file starts with.
pub const PREFIX: &str = "parkline-permits.";

/// The longest name, in bytes and without its leading slashes.
pub const MAX_NAME_LENGTH: usize = MAX_FILE_NAME - PREFIX.len();

/// Whether `name` is UTF-8 without control characters. A stray carriage return must not quietly
/// select a second set of permits.
pub fn is_plain_text(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|text| !text.contains(char::is_control))
}

pub(super) fn path(name: &str) -> Result<Path, Error> {
    match Path::new(PREFIX, name.as_bytes()) {
        Ok(path) if is_plain_text(name.as_bytes()) => Ok(path),
        Err(libc::ENAMETOOLONG) => Err(Error::NameTooLong),
        _ => Err(Error::BadName),
    }
}
