//! Runtimes that wait by means of their own, or generate code, and what to do about that.

use std::collections::BTreeSet;

use super::perf_map;
use super::report::Blind;
use crate::procfs;

struct Runtime {
    name: &'static str,
    /// The start of a mapped file's name, or of a thread's.
    signs: &'static [&'static str],
    /// What goes unseen, and the tool that sees it.
    advice: Option<&'static str>,
    /// How to make it write a perf map.
    hint: Option<&'static str>,
}

const RUNTIMES: [Runtime; 7] = [
    Runtime {
        name: "the JVM",
        signs: &["libjvm.so"],
        advice: Some(
            "Threads that queue for a java.util.concurrent lock look idle here. Flight Recorder's jdk.ThreadPark events, or async-profiler with -e lock, show those waits.",
        ),
        hint: Some(
            "For the names of Java methods, run java with -XX:+PreserveFramePointer -XX:+UnlockDiagnosticVMOptions -XX:+DumpPerfMapAtExit, or call `jcmd PID Compiler.perfmap`.",
        ),
    },
    Runtime {
        name: "tokio",
        signs: &["tokio-r"],
        advice: Some(
            "A task that awaits one of tokio's locks blocks no thread. tokio-console shows those waits.",
        ),
        hint: None,
    },
    Runtime {
        name: "PostgreSQL's lock manager",
        signs: &["postgres"],
        advice: Some(
            "Its waits for rows and tables are only sampled here. pg_stat_activity and pg_blocking_pids() show who blocks whom.",
        ),
        hint: None,
    },
    Runtime {
        name: "the Erlang VM",
        signs: &["beam.smp"],
        advice: Some("Its processes wait without blocking a thread. lcnt shows its locks."),
        hint: None,
    },
    Runtime {
        name: ".NET",
        signs: &["libcoreclr.so"],
        advice: Some(
            "Threads that queue for a managed lock look idle here. dotnet-trace shows its contention events.",
        ),
        hint: Some("For the names of .NET methods, set DOTNET_PerfMapEnabled=1."),
    },
    Runtime {
        name: "node",
        signs: &["node\n", "libnode."],
        advice: None,
        hint: Some("For the names of JavaScript functions, run node with --perf-basic-prof."),
    },
    Runtime {
        name: "Python",
        signs: &["python3", "libpython3"],
        advice: None,
        hint: Some(
            "For the names of Python functions, set PYTHONPERFSUPPORT=1, from Python 3.12 on.",
        ),
    },
];

/// Processes, and the index of a runtime that each uses.
#[derive(Default)]
pub struct Runtimes(BTreeSet<(u32, usize)>);

impl Runtimes {
    pub fn look_at(&mut self, pid: u32) {
        const THREADS: usize = 16;
        perf_map::expect(pid);
        let maps = procfs::maps(pid);
        let code = maps.split_inclusive('\n').filter(|line| line.contains(" r-xp "));
        let mut names: Vec<_> =
            code.filter_map(|line| Some(line.rsplit_once('/')?.1.to_owned())).collect();
        let threads = procfs::threads(pid).filter(|tid| *tid != pid).take(THREADS);
        names.extend(threads.filter_map(procfs::status).map(|it| it.name));
        let shows = |sign: &&str| names.iter().any(|name| name.starts_with(sign));
        let found = (0..RUNTIMES.len()).filter(|at| RUNTIMES[*at].signs.iter().any(shows));
        self.0.extend(found.map(|at| (pid, at)));
    }

    pub fn unseen(&self) -> impl Iterator<Item = (u32, Blind)> {
        self.0.iter().filter_map(|&(pid, at)| {
            Some((pid, Blind::Runtime { runtime: RUNTIMES[at].name, advice: RUNTIMES[at].advice? }))
        })
    }

    pub fn hints(&self) -> Vec<&'static str> {
        let nameless = self.0.iter().filter(|(pid, _)| !perf_map::is_there(*pid));
        Vec::from_iter(nameless.filter_map(|(_, at)| RUNTIMES[*at].hint).collect::<BTreeSet<_>>())
    }
}
