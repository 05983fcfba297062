//! `parkline sem list`.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use serde::Serialize;

use super::inventory::{Entry, Kind};
use super::lease::{Lease, Obstacle};
use super::name::quoted;
use super::occupant::Occupant;
use super::{access, owned, posix};
use crate::output::{self, BOLD, CAUTION};

/// How many holders a row of the table names.
const HOLDERS_SHOWN: usize = 8;
/// How many of a name's waiters get a line.
const WAITERS_SHOWN: usize = 20;

/// Show every POSIX semaphore and every set of permits, with its holders and its queue
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One element of the JSON array. `None` is what cannot be known.
#[derive(Default, Serialize)]
struct Row {
    name: String,
    kind: &'static str,
    value: Option<u32>,
    permits: Option<u32>,
    waiters: Option<u32>,
    holders: Option<Vec<Occupant>>,
    queue: Option<Vec<Occupant>>,
    version: Option<u32>,
    open: Option<bool>,
    uid: u32,
    mode: String,
    error: Option<String>,
}

impl Row {
    fn new(entry: &Entry) -> Self {
        let open = match Lease::on_unopened(entry) {
            Ok(_) => Some(false),
            Err(Obstacle::InUse) => Some(true),
            Err(_) => None,
        };
        let contents = Self::contents(entry)
            .unwrap_or_else(|error| Self { error: Some(format!("{error:#}")), ..Self::default() });
        Self {
            name: entry.name.to_str().map_or_else(|| output::escape(&entry.name), str::to_owned),
            kind: entry.kind.label(),
            open,
            uid: entry.metadata.uid(),
            mode: format!("{:03o}", entry.mode()),
            ..contents
        }
    }

    /// The fields that come from inside the file.
    fn contents(entry: &Entry) -> Result<Self> {
        if entry.kind == Kind::Posix {
            let semaphore = posix::Opened::new(&entry.name)?;
            let (value, waiters) = (Some(semaphore.value()), Some(semaphore.sleepers()));
            return Ok(Self { value, waiters, ..Self::default() });
        }
        let permits = owned::open(&entry.name)?;
        let status = permits.status()?;
        Ok(Self {
            value: Some(status.available),
            permits: Some(permits.count()),
            waiters: Some(status.waiters),
            holders: Some(status.held.iter().map(Occupant::holder).collect()),
            queue: (permits.version() > 1)
                .then(|| status.queue.iter().map(Occupant::waiter).collect()),
            version: Some(permits.version()),
            ..Self::default()
        })
    }

    fn cells(&self) -> [String; 7] {
        let number = |number: Option<u32>| number.map_or("?".into(), |number| number.to_string());
        let total = self.permits.map(|permits| format!("/{permits}")).unwrap_or_default();
        [
            output::escape(&self.name),
            self.kind.into(),
            number(self.value) + &total,
            number(self.waiters),
            self.open.map_or("?", |open| if open { "yes" } else { "no" }).into(),
            access::user_name(self.uid),
            match &self.error {
                Some(error) => output::paint(CAUTION, format_args!("({error})")),
                None => process_ids(self.holders.as_deref().unwrap_or_default()),
            },
        ]
    }

    /// A line for each holder, and for the first waiters.
    fn occupants(&self) -> Vec<[String; 5]> {
        let [holders, queue] =
            [&self.holders, &self.queue].map(|all| all.as_deref().unwrap_or_default());
        let name = || output::escape(&self.name);
        let line = |(place, occupant): (usize, &Occupant)| {
            let state = occupant
                .index
                .map_or_else(|| format!("waiter {}", place + 1), |index| format!("permit {index}"));
            let command = occupant.command.clone().unwrap_or("?".into());
            [name(), state, occupant.pid.to_string(), occupant.age(), command]
        };
        let shown = holders.iter().enumerate().chain(queue.iter().enumerate().take(WAITERS_SHOWN));
        let mut lines: Vec<_> = shown.map(line).collect();
        if let more @ 1.. = queue.len().saturating_sub(WAITERS_SHOWN) {
            lines.push([
                name(),
                format!("{more} more"),
                "-".into(),
                "-".into(),
                "(--json shows them all)".into(),
            ]);
        }
        lines
    }
}

fn process_ids(holders: &[Occupant]) -> String {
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
    let heading = ["NAME", "KIND", "VALUE", "WAITERS", "OPEN", "OWNER", "HOLDERS"];
    print_table(heading, rows.iter().map(Row::cells).collect())?;
    let occupants: Vec<_> = rows.iter().flat_map(Row::occupants).collect();
    if !occupants.is_empty() {
        output::line("")?;
        print_table(["NAME", "PLACE", "PID", "AGE", "COMMAND"], occupants)?;
    }
    for row in rows.iter().filter(|row| row.version == Some(1)) {
        let (name, count) = (quoted(row.name.as_ref()), row.permits.unwrap_or_default());
        output::note(format_args!(
            "{name} has a file of version 1, which has no queue; `parkline sem resize {name} {count}` replaces it when it is idle"
        ));
    }
    Ok(())
}

fn print_table<const N: usize>(heading: [&str; N], mut table: Vec<[String; N]>) -> Result<()> {
    table.insert(0, heading.map(String::from));
    let widths: [usize; N] = std::array::from_fn(|column| {
        table.iter().map(|cells| cells[column].chars().count()).max().unwrap_or(0)
    });
    for (row, cells) in table.iter().enumerate() {
        let padded =
            cells[..N - 1].iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        let line = padded.collect::<String>() + &cells[N - 1];
        output::line(if row == 0 { output::paint(BOLD, line) } else { line })?;
    }
    Ok(())
}
