//! The report as JSON, cut down until it is of a size that people can open.

use std::io::{self, Write};

use super::report::{CallSite, Deadlock, Omitted, Ranked, Report, Use, Waits};

const MAX_SIZE: usize = 4_500_000;

/// How many entries each ranking keeps, how many stacks each entry, and how many calls each stack.
#[derive(Clone, Copy)]
struct Limits {
    entries: usize,
    stacks: usize,
    calls: usize,
}

const STEPS: [[usize; 3]; 7] = [
    [usize::MAX; 3],
    [200, 20, usize::MAX],
    [50, 8, usize::MAX],
    [20, 4, usize::MAX],
    [10, 3, 24],
    [10, 2, 12],
    [10, 1, 4],
];

/// Refuses to grow past its limit.
struct Bounded(Vec<u8>, usize);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > self.1 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write(report: &Report, limit: usize) -> anyhow::Result<Vec<u8>> {
    let mut text = Bounded(Vec::new(), limit);
    serde_json::to_writer_pretty(&mut text, report)?;
    text.0.push(b'\n');
    Ok(text.0)
}

/// Each ranking keeps at least `top` entries. With `None`, nothing is left out.
pub fn render(report: &Report, top: Option<usize>) -> anyhow::Result<Vec<u8>> {
    let Some(top) = top else { return write(report, usize::MAX) };
    let steps =
        STEPS.map(|[entries, stacks, calls]| Limits { entries: entries.max(top), stacks, calls });
    let fitting = steps.iter().find_map(|limits| write(&abridge(report, *limits), MAX_SIZE).ok());
    fitting.map_or_else(|| write(&abridge(report, steps[STEPS.len() - 1]), usize::MAX), Ok)
}

fn abridge(report: &Report, limits: Limits) -> Report {
    let mut omitted = Omitted::default();
    let mut cut = |waits: &Waits| {
        let mut waits = waits.clone();
        let before = waits.waiters.len() + waits.holders.len();
        waits.waiters.truncate(limits.stacks);
        waits.holders.truncate(limits.stacks);
        omitted.stacks += before - waits.waiters.len() - waits.holders.len();
        omitted.threads += waits.threads.len().saturating_sub(limits.entries);
        waits.threads.truncate(limits.entries);
        let waiters = waits.waiters.iter_mut().map(|it| &mut it.stack);
        for stack in waiters.chain(waits.holders.iter_mut().map(|it| &mut it.stack)) {
            omitted.calls += stack.truncate(limits.calls);
        }
        waits
    };
    let [locks, condvars] = [&report.locks, &report.condvars].map(|all| {
        let kept = all.iter().take(limits.entries);
        kept.map(|it| Ranked { lock: it.lock.clone(), waits: cut(&it.waits) }).collect::<Vec<_>>()
    });
    let (contended, idle) = report.contended_and_idle();
    let sites = contended.iter().take(limits.entries).chain(idle.iter().take(limits.entries));
    let sites: Vec<_> = sites.map(|it| CallSite { waits: cut(&it.waits), ..it.clone() }).collect();
    omitted.sites = report.sites.len() - sites.len();
    omitted.locks = report.locks.len() - locks.len();
    omitted.condvars = report.condvars.len() - condvars.len();

    let mut abridged = Report { sites, locks, condvars, ..report.clone() };
    let deadlocks = abridged.deadlocks.iter_mut().chain(&mut abridged.suspected_deadlocks);
    let wants = deadlocks.flat_map(|Deadlock { threads, .. }| threads).map(|it| &mut it.wants);
    let steps = abridged.lock_order_warnings.iter_mut().flatten().flat_map(|it| &mut it.steps);
    for Use { stack, .. } in wants.chain(steps.map(|it| &mut it.took)) {
        omitted.calls += stack.truncate(limits.calls);
    }
    Report { omitted, ..abridged }
}
