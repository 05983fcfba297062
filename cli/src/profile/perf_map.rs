//! Names for generated code, from the `/tmp/perf-PID.map` files that runtimes write.
//!
//! Stacks do not say which process they are from. Random addresses keep the processes' code apart.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::file::open_regular;
use crate::procfs;

struct Source {
    /// Through the process's root, and for when it has gone, directly.
    paths: [PathBuf; 2],
    /// A file that is older was left by an earlier process with that id.
    born: SystemTime,
    owner: u32,
    file: Option<BufReader<File>>,
}

#[derive(Default)]
struct Names {
    sources: HashMap<u32, Source>,
    /// By start: the end and the name. A later line replaces an earlier one.
    functions: BTreeMap<u64, (u64, String)>,
}

thread_local! {
    static NAMES: RefCell<Names> = RefCell::default();
}

impl Source {
    fn open(&mut self) -> Option<&mut BufReader<File>> {
        let is_its_own = |file: &File| {
            file.metadata().is_ok_and(|it| {
                [0, self.owner].contains(&it.uid()) && it.modified().is_ok_and(|at| at >= self.born)
            })
        };
        if self.file.is_none() {
            let files = self.paths.iter().filter_map(|path| open_regular(path));
            self.file = files.into_iter().find(is_its_own).map(BufReader::new);
        }
        self.file.as_mut()
    }
}

/// Has a live process's file read, if it has one by the time that names are needed.
pub fn expect(pid: u32) {
    let source = || {
        let own = format!("/tmp/perf-{}.map", procfs::status(pid)?.own_tid);
        let paths =
            [format!("/proc/{pid}/root{own}").into(), format!("/tmp/perf-{pid}.map").into()];
        let owner = std::fs::metadata(format!("/proc/{pid}")).ok()?.uid();
        Some(Source { paths, born: procfs::birth(pid)?, owner, file: None })
    };
    NAMES.with_borrow_mut(|names| {
        if !names.sources.contains_key(&pid) {
            names.sources.extend(source().map(|source| (pid, source)));
        }
        names.sources.get_mut(&pid).and_then(Source::open);
    });
}

pub fn is_there(pid: u32) -> bool {
    NAMES.with_borrow_mut(|names| names.sources.get_mut(&pid).and_then(Source::open).is_some())
}

/// Whether a live process has one, or has been told to write one as it exits, as a JVM can be.
pub fn is_coming(pid: u32) -> bool {
    let words = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    is_there(pid) || String::from_utf8_lossy(&words).contains("PerfMapAtExit")
}

pub fn name(address: u64) -> Option<String> {
    let parse = |line: Vec<u8>| {
        let line = String::from_utf8_lossy(&line);
        let mut fields = line.splitn(3, ' ');
        let mut number = || u64::from_str_radix(fields.next()?.trim_start_matches("0x"), 16).ok();
        let (start, size) = (number()?, number()?);
        Some((start, (start.checked_add(size)?, fields.next()?.trim().to_owned())))
    };
    NAMES.with_borrow_mut(|Names { sources, functions }| {
        for file in sources.values_mut().filter_map(Source::open) {
            functions.extend(file.split(b'\n').map_while(Result::ok).filter_map(parse));
        }
        let (_, (end, name)) = functions.range(..=address).next_back()?;
        (address < *end).then(|| name.clone())
    })
}
