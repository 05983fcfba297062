//! Who may use a name: `--mode`, `--group`, and what to say when the file has other ideas.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Error, Result, anyhow, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Group, User};
use parkline::sys::shm::Creation;

use super::inventory::{Entry, Kind};
use super::name::quoted;
use crate::output;

const OWNER: u32 = 0o600;
const GROUP: u32 = 0o060;

#[derive(clap::Args, Clone, Copy)]
pub struct Access {
    /// The permissions of a new name, in octal, whatever the umask [default: 600, or 660 with --group]
    #[arg(long, value_parser = parse_mode)]
    mode: Option<u32>,
    /// Share a new name with this group, given by name or number
    #[arg(long, value_parser = parse_group)]
    group: Option<u32>,
}

fn parse_mode(text: &str) -> Result<u32> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
    let mode = mode.context("give permissions in octal, such as 660")?;
    ensure!(mode & OWNER == OWNER, "the owner needs to read and write it, as with 600 or 660");
    Ok(mode)
}

fn parse_group(text: &str) -> Result<u32> {
    let named = || Some(Group::from_name(text).ok()??.gid.as_raw());
    // To `chown`, the greatest number means "leave it".
    let number = text.parse().ok().filter(|id| *id != u32::MAX);
    number.or_else(named).context("there is no such group; `id` shows yours")
}

pub fn user_name(id: u32) -> String {
    User::from_uid(id.into())
        .ok()
        .flatten()
        .map_or(id.to_string(), |user| output::escape(user.name))
}

fn group_name(id: u32) -> String {
    Group::from_gid(id.into())
        .ok()
        .flatten()
        .map_or(id.to_string(), |group| output::escape(group.name))
}

impl Access {
    pub fn check(self) -> Result<()> {
        let excluded = self.group.is_some() && self.mode() & GROUP != GROUP;
        ensure!(
            !excluded,
            "--group needs a --mode that lets the group read and write, such as 660"
        );
        Ok(())
    }

    fn mode(self) -> u32 {
        self.mode.unwrap_or(if self.group.is_some() { OWNER | GROUP } else { OWNER })
    }

    /// Runs `create` with no umask to take from the mode.
    pub fn exactly<T>(self, create: impl FnOnce(Creation) -> T) -> T {
        let before = umask(Mode::empty());
        let result = create(Creation { mode: self.mode(), exclusive: false, group: self.group });
        umask(before);
        result
    }

    /// Warns if the name was there already, and is not as the options ask.
    pub fn warn_unless_met(self, entry: &Entry) {
        let path = output::command_line(&[&entry.path]);
        let (mut found, mut remedies) = (Vec::new(), Vec::new());
        if let Some(group) = self.group.filter(|group| *group != entry.metadata.gid()) {
            found.push(format!("group {}", group_name(entry.metadata.gid())));
            remedies.push(format!("chgrp {group} {path}"));
        }
        let shuts_out_group = self.group.is_some() && entry.mode() & GROUP != GROUP;
        if self.mode.map_or(shuts_out_group, |mode| mode != entry.mode()) {
            found.push(format!("mode {:03o}", entry.mode()));
            remedies.push(format!("chmod {:03o} {path}", self.mode()));
        }
        if !found.is_empty() {
            output::warn(format_args!(
                "--mode and --group apply only to a new name, and {} exists with {}; its owner, {}, can run: {}",
                quoted(&entry.name),
                found.join(" and "),
                user_name(entry.metadata.uid()),
                remedies.join(" && "),
            ));
        }
    }
}

/// Says why the system refused, if `errno` is about rights.
pub fn explain_refusal(errno: i32, kind: Kind, name: &OsStr) -> Option<Error> {
    match (errno, Entry::find(kind, name)) {
        (libc::EACCES, Some(entry)) => {
            let (owner, group) = (entry.metadata.uid(), entry.metadata.gid());
            let path = output::command_line(&[&entry.path]);
            Some(anyhow!(
                "Permission denied: it belongs to user {} and group {}, with mode {:03o}; use another \
                 name, or have its owner create it with --group, or run: chgrp GROUP {path} && chmod 660 {path}",
                user_name(owner),
                group_name(group),
                entry.mode(),
            ))
        }
        (libc::EPERM, None) => {
            Some(anyhow!("you may share it only with a group that you are in; `id` shows them"))
        }
        _ => None,
    }
}

/// Says who can remove a name that the caller could not.
pub fn only_the_owner(entry: &Entry) -> Error {
    anyhow!(
        "Permission denied: only root and its owner, {}, can remove it",
        user_name(entry.metadata.uid())
    )
}
