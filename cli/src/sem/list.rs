//! `parkline sem list`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use nix::unistd::Pid;
use parkline::permits;
use parkline::sys::shm::FOLDER;
use serde::Serialize;

use super::inventory::{Entry, Kind};
use super::lease::{Lease, Obstacle};
use super::occupant::Occupant;
use super::{access, deadlock, family, owned, posix};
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
    deadlock: Option<Vec<deadlock::Link>>,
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
        let (uid, mode) = (entry.metadata.uid(), format!("{:03o}", entry.mode()));
        Self { open, uid, mode, ..Self::named(entry.kind, &entry.name) }
    }

    /// The permits whose file has been deleted under their holders. They show the user of one of those.
    fn without_files() -> impl Iterator<Item = Self> {
        let mut names = BTreeMap::new();
        for process in permits::marked_processes() {
            let Ok(owner) = std::fs::metadata(format!("/proc/{process}")) else { continue };
            for path in family::deleted_files(Pid::from_raw(process as i32)) {
                let name =
                    path.strip_prefix(FOLDER).and_then(|it| it.strip_prefix(permits::PREFIX));
                names.extend(name.map(|name| (name.to_owned(), owner.uid())));
            }
        }
        names.retain(|name, _| Entry::find(Kind::Permits, name.as_ref()).is_none());
        let row = |(name, uid): (String, u32)| {
            let (open, mode) = (Some(true), "000".into());
            Self { open, uid, mode, ..Self::named(Kind::Permits, name.as_ref()) }
        };
        names.into_iter().map(row).filter(|row| row.error.is_none())
    }

    fn named(kind: Kind, name: &OsStr) -> Self {
        let contents = Self::contents(kind, name)
            .unwrap_or_else(|error| Self { error: Some(format!("{error:#}")), ..Self::default() });
        Self {
            name: name.to_str().map_or_else(|| output::escape(name), str::to_owned),
            kind: kind.label(),
            ..contents
        }
    }

    /// The fields that come from inside the file.
    fn contents(kind: Kind, name: &OsStr) -> Result<Self> {
        if kind == Kind::Posix {
            let semaphore = posix::Opened::new(name)?;
            let sleepers = Some(semaphore.sleepers());
            let waiters = sleepers.filter(|count| {
                *count > 0 || semaphore.waiters() == 0 || posix::kernel_counts_sleepers()
            });
            return Ok(Self { value: Some(semaphore.value()), waiters, ..Self::default() });
        }
        let permits = owned::open(name)?;
        let status = permits.status()?;
        Ok(Self {
            value: Some(status.available),
            permits: Some(permits.count()),
            waiters: Some(status.waiters),
            holders: Some(status.held.iter().map(Occupant::holder).collect()),
            queue: Some(status.queue.iter().map(Occupant::waiter).collect()),
            deadlock: deadlock::find(&status),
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
            let state = match (occupant.index, occupant.weight) {
                (Some(index), _) => format!("permit {index}"),
                (_, Some(weight @ 2..)) => format!("waiter {} for {weight}", place + 1),
                _ => format!("waiter {}", place + 1),
            };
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
    let mut holders: Vec<_> = holders.iter().map(|holder| holder.pid.to_string()).collect();
    holders.dedup();
    let shown = holders[..holders.len().min(HOLDERS_SHOWN)].join(" ");
    match holders.len() {
        0 => "-".into(),
        1..=HOLDERS_SHOWN => shown,
        all => format!("{shown} and {} more", all - HOLDERS_SHOWN),
    }
}

pub fn execute(args: &Args) -> Result<()> {
    let mut rows: Vec<_> = Entry::all()?.iter().map(Row::new).chain(Row::without_files()).collect();
    rows.sort_by(|one, other| one.name.cmp(&other.name));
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
    for row in &rows {
        row.deadlock.iter().for_each(|links| deadlock::warn(row.name.as_ref(), links));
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
