//! `parkline sem list`.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use nix::unistd::User;
use serde::Serialize;

use super::inventory::{Entry, Holder};
use super::lease::{Lease, Obstacle};
use crate::output::{self, BOLD, CAUTION};

/// How many holders a row of the table names.
const HOLDERS_SHOWN: usize = 8;

/// Show every POSIX semaphore and every set of permits
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One element of the JSON array. `None` is what cannot be known.
#[derive(Serialize)]
struct Row {
    name: String,
    kind: &'static str,
    value: Option<u32>,
    permits: Option<u32>,
    waiters: Option<u32>,
    holders: Option<Vec<Holder>>,
    open: Option<bool>,
    uid: u32,
    mode: String,
    error: Option<String>,
}

impl Row {
    fn new(entry: &Entry) -> Self {
        let open = match Lease::take(entry) {
            Ok(_) => Some(false),
            Err(Obstacle::InUse) => Some(true),
            Err(_) => None,
        };
        let (contents, error) = match entry.inspect() {
            Ok(contents) => (Some(contents), None),
            Err(error) => (None, Some(format!("{error:#}"))),
        };
        Self {
            name: entry.name.to_str().map_or_else(|| output::escape(&entry.name), str::to_owned),
            kind: entry.kind.label(),
            value: contents.as_ref().map(|contents| contents.value),
            permits: contents.as_ref().and_then(|contents| contents.permits),
            waiters: contents.as_ref().map(|contents| contents.waiters),
            holders: contents.and_then(|contents| contents.holders),
            open,
            uid: entry.metadata.uid(),
            mode: format!("{:03o}", entry.metadata.mode() & 0o777),
            error,
        }
    }

    fn cells(&self) -> [String; 7] {
        let number = |number: Option<u32>| number.map_or("?".into(), |number| number.to_string());
        let total = self.permits.map(|permits| format!("/{permits}")).unwrap_or_default();
        let user = User::from_uid(self.uid.into()).ok().flatten();
        [
            output::escape(&self.name),
            self.kind.into(),
            number(self.value) + &total,
            number(self.waiters),
            self.open.map_or("?", |open| if open { "yes" } else { "no" }).into(),
            user.map_or(self.uid.to_string(), |user| output::escape(user.name)),
            match &self.error {
                Some(error) => output::paint(CAUTION, format_args!("({error})")),
                None => process_ids(self.holders.as_deref().unwrap_or_default()),
            },
        ]
    }
}

fn process_ids(holders: &[Holder]) -> String {
    let shown = holders.iter().take(HOLDERS_SHOWN).map(|holder| holder.pid.to_string());
    let shown = shown.collect::<Vec<_>>().join(" ");
    match holders.len() {
        0 => "-".into(),
        1..=HOLDERS_SHOWN => shown,
        all => format!("{shown} and {} more", all - HOLDERS_SHOWN),
    }
}

pub fn execute(args: &Args) -> Result<()> {
    let rows: Vec<_> = Entry::all()?.iter().map(Row::new).collect();
    if args.json {
        return Ok(output::json(&rows)?);
    }
    if rows.is_empty() {
        output::note("there are no named semaphores");
        return Ok(());
    }
    let heading =
        ["NAME", "KIND", "VALUE", "WAITERS", "OPEN", "OWNER", "HOLDERS"].map(String::from);
    let table: Vec<_> = [heading].into_iter().chain(rows.iter().map(Row::cells)).collect();
    let widths: [usize; 6] = std::array::from_fn(|column| {
        table.iter().map(|cells| cells[column].chars().count()).max().unwrap_or(0)
    });
    for (row, [cells @ .., last]) in table.iter().enumerate() {
        let padded = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        let line = padded.collect::<String>() + last;
        output::line(if row == 0 { output::paint(BOLD, line) } else { line })?;
    }
    Ok(())
}
