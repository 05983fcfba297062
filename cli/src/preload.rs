//! Finding the preload and the profiler's recorder, and the `LD_PRELOAD` that a program gets.

mod cache;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};
use nix::sys::statvfs::FsFlags;

use crate::file::is_mounted;
use crate::output::escape;
use crate::{native_elf, sandbox};

const FILE_NAME: &str = "libparkline_preload.so";
const RECORDER: &str = "libparkline_recorder.so";
const OVERRIDE: &str = "PARKLINE_PRELOAD";
const VARIABLE: &str = "LD_PRELOAD";
/// The loader splits `LD_PRELOAD` at these, and has no way to quote them.
const SEPARATORS: &[u8] = b" :";

// The copies that build.rs embedded, or nothing.
static EMBEDDED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/embedded-preload"));
static EMBEDDED_RECORDER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/embedded-recorder"));

/// The preload library, at an absolute path that the loader can use.
pub struct Preload {
    path: PathBuf,
}

impl Preload {
    /// Takes `PARKLINE_PRELOAD`, else the file that came with the command, else the embedded copy.
    pub fn find() -> anyhow::Result<Self> {
        let path = match (overridden(), installed(FILE_NAME)) {
            (Some(path), _) => {
                usable(&path, FILE_NAME).with_context(|| format!("bad {OVERRIDE}"))?
            }
            (None, Ok(path)) => usable(&path, FILE_NAME)?,
            (None, Err(error)) if EMBEDDED.is_empty() => return Err(error),
            (None, Err(_)) => cache::store(EMBEDDED, FILE_NAME)?,
        };
        Ok(Self { path })
    }

    /// Makes `command` load whatever `LD_PRELOAD` already names, and then parkline.
    ///
    /// parkline goes last, where libc would be, so that a wrapper sees every call from the start.
    pub fn add_to(&self, command: &mut Command) {
        set(command, others().into_iter().chain([self.path.clone()]));
    }
}

/// Makes `command` load the recorder, ahead of the libraries that [`Preload::add_to`] or
/// [`remove_from`] has given it.
pub fn add_recorder(command: &mut Command) -> anyhow::Result<()> {
    let beside_preload = || Some(overridden()?.with_file_name(RECORDER)).filter(|it| it.is_file());
    let recorder = match installed(RECORDER) {
        Ok(path) => usable(&path, RECORDER)?,
        Err(_) if !EMBEDDED_RECORDER.is_empty() => cache::store(EMBEDDED_RECORDER, RECORDER)?,
        Err(error) => usable(&beside_preload().ok_or(error)?, RECORDER)?,
    };
    let value = command.get_envs().find(|(name, _)| *name == VARIABLE).and_then(|(_, it)| it);
    let rest = split(value.unwrap_or_default()).filter(|path| !path.ends_with(RECORDER));
    let libraries: Vec<_> = [recorder].into_iter().chain(rest).collect();
    set(command, libraries);
    Ok(())
}

/// Makes `command` load whatever `LD_PRELOAD` names, except parkline.
pub fn remove_from(command: &mut Command) {
    set(command, others());
}

/// Makes `command` load just what our own `LD_PRELOAD` names.
pub fn keep_in(command: &mut Command) {
    set(command, split(&env::var_os(VARIABLE).unwrap_or_default()));
}

/// Whether our own `LD_PRELOAD` names a copy of parkline.
pub fn is_inherited() -> bool {
    split(&env::var_os(VARIABLE).unwrap_or_default()).count() > others().len()
}

fn set(command: &mut Command, libraries: impl IntoIterator<Item = PathBuf>) {
    let libraries: Vec<OsString> = libraries.into_iter().map(Into::into).collect();
    if libraries.is_empty() {
        command.env_remove(VARIABLE);
    } else {
        command.env(VARIABLE, libraries.join(OsStr::new(":")));
        sandbox::vouch_for(command);
    }
}

/// The libraries in our own `LD_PRELOAD` that are not a copy of parkline.
pub fn others() -> Vec<PathBuf> {
    let chosen = overridden().and_then(|path| path.canonicalize().ok());
    let is_named_ours = |path: &Path| {
        path.file_name().is_some_and(|name| name.as_bytes().starts_with(FILE_NAME.as_bytes()))
    };
    let is_ours = |path: &Path| {
        is_named_ours(path)
            || path.canonicalize().is_ok_and(|real| is_named_ours(&real) || Some(real) == chosen)
    };
    split(&env::var_os(VARIABLE).unwrap_or_default()).filter(|it| !is_ours(it)).collect()
}

fn split(value: &OsStr) -> impl Iterator<Item = PathBuf> {
    let entries = value.as_bytes().split(|byte| SEPARATORS.contains(byte));
    entries.filter(|entry| !entry.is_empty()).map(|entry| OsStr::from_bytes(entry).into())
}

fn overridden() -> Option<PathBuf> {
    env::var_os(OVERRIDE).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// The library beside the executable, or in the prefix that the executable is installed in.
fn installed(name: &str) -> anyhow::Result<PathBuf> {
    let advice = format!("set {OVERRIDE} to the path of {FILE_NAME}");
    let executable = env::current_exe()
        .with_context(|| format!("cannot tell where parkline is installed; {advice}"))?;
    let beside = executable.parent().unwrap_or(&executable);
    let prefix = beside.parent().unwrap_or(beside);
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    let libraries = ["lib", "lib64", &multiarch].map(|folder| prefix.join(folder));
    let libraries = libraries.into_iter().flat_map(|folder| [folder.join("parkline"), folder]);
    let folders = [beside.to_owned()].into_iter().chain(libraries);
    folders.map(|folder| folder.join(name)).find(|path| path.is_file()).with_context(|| {
        format!(
            "{name} is not in {} or under {}; build it with `make`, or {advice}",
            escape(beside),
            escape(prefix.join("lib")),
        )
    })
}

/// Checks a library, as the loader would only complain and go on without it. One that the loader
/// cannot use where it lies is copied to the cache.
fn usable(path: &Path, name: &str) -> anyhow::Result<PathBuf> {
    let unreadable = || format!("cannot read {}", escape(path));
    let real = path.canonicalize().with_context(unreadable)?;
    if real.is_dir() {
        bail!("{} is a folder; name the {name} in it", escape(path));
    }
    nix::unistd::access(&real, nix::unistd::AccessFlags::R_OK).with_context(unreadable)?;
    ensure!(
        native_elf::is_library(&real),
        "{} is not a whole shared library for this machine; use the {name} that `make` builds",
        escape(path),
    );
    if can_be_named(&real) && !is_noexec(&real) {
        return Ok(real);
    }
    cache::store(&std::fs::read(&real).with_context(unreadable)?, name)
}

/// Whether `LD_PRELOAD` can hold this path. The loader expands `$LIB` and its kin.
fn can_be_named(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| SEPARATORS.contains(byte) || *byte == b'$')
}

fn is_noexec(path: &Path) -> bool {
    is_mounted(path, FsFlags::ST_NOEXEC)
}
