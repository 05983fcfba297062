//! The names of permits.

use crate::sys::shm::MAX_FILE_NAME;

/// What the name of a permits file starts with.
pub const PREFIX: &str = "parkline-permits.";

/// The longest name, in bytes and without its leading slashes.
pub const MAX_NAME_LENGTH: usize = MAX_FILE_NAME - PREFIX.len();

/// Whether `name` is UTF-8 without control characters. A stray carriage return must not quietly
/// select a second set of permits.
pub fn is_plain_text(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|text| !text.contains(char::is_control))
}
