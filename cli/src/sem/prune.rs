//! `parkline sem prune`.

use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use super::inventory::{Entry, Kind};
use super::lease::{Lease, Obstacle};
use super::name::quoted;
use super::{owned, posix};
use crate::{launch, output};

/// Remove the names that no process has open
///
/// By itself this removes only owned permits, as an idle POSIX semaphore can hold a count that
/// someone still wants. A file that cannot be read, or cannot be proved idle, always stays.
#[derive(clap::Args)]
pub struct Args {
    /// Consider only names that match, POSIX semaphores included; quote it, as in 'job-*'
    #[arg(value_name = "PATTERN")]
    patterns: Vec<OsString>,
    /// Consider every POSIX semaphore too
    #[arg(long, conflicts_with = "patterns")]
    all: bool,
    /// Say what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

fn matches(pattern: &OsStr, name: &OsStr) -> bool {
    let pattern: Vec<_> =
        pattern.as_bytes().iter().copied().skip_while(|byte| *byte == b'/').collect();
    let (Ok(pattern), Ok(name)) = (CString::new(pattern), CString::new(name.as_bytes())) else {
        return false;
    };
    // SAFETY: both are C strings.
    unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), 0) == 0 }
}

/// A POSIX semaphore's value, or how many permits are available.
fn value(entry: &Entry) -> Result<u32> {
    match entry.kind {
        Kind::Permits => {
            let status = owned::open(&entry.name)?.status()?;
            // The holders of a deleted file do not have this one open.
            ensure!(status.held.is_empty(), "{}", Obstacle::InUse);
            Ok(status.available)
        }
        Kind::Posix => Ok(posix::Opened::new(&entry.name)?.value()),
    }
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    if !args.dry_run {
        parkline::permits::remove_needless_tombstones();
    }
    let by_name = !args.patterns.is_empty();
    let mut entries = Entry::all()?;
    entries.retain(|entry| !by_name || args.patterns.iter().any(|one| matches(one, &entry.name)));
    if entries.is_empty() {
        output::note(if by_name { "no name matches" } else { "there are no named semaphores" });
    }
    let (removed, kept) =
        if args.dry_run { ("would remove", "would keep") } else { ("removed", "kept") };
    let mut status = ExitCode::SUCCESS;
    for entry in &entries {
        let (verdict, reason) = match value(entry) {
            Err(error) => (kept, format!("{error:#}")),
            Ok(value) => match Lease::on_unopened(entry) {
                Err(obstacle) => (kept, obstacle.to_string()),
                Ok(_) if entry.kind == Kind::Posix && !by_name && !args.all => {
                    (kept, format!("its value, {value}, may be wanted; give a pattern or --all"))
                }
                Ok(lease) => match if args.dry_run { Ok(()) } else { lease.remove() } {
                    Ok(()) => (removed, "no process has it open".into()),
                    Err(obstacle) => {
                        if let Obstacle::CannotRemove(_) = obstacle {
                            status = launch::FAILED.into();
                        }
                        (kept, obstacle.to_string())
                    }
                },
            },
        };
        let (name, kind) = (quoted(&entry.name), entry.kind.label());
        output::line(format_args!("{verdict} {name} ({kind}): {reason}"))?;
    }
    Ok(status)
}
