//! Names as the user types and reads them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use parkline::permits;

use crate::output;

pub fn quoted(name: &OsStr) -> String {
    output::command_line(&[name])
}

/// A name that parkline is willing to create.
pub fn plain_name(name: &OsStr) -> Result<&str, permits::Error> {
    name.to_str().filter(|_| permits::is_plain_text(name.as_bytes())).ok_or(permits::Error::BadName)
}
