//! `parkline profile --pid` explains a process that is already running, and leaves it as it was.

mod support;

use std::io::Write;
use std::os::unix::process::CommandExt as _;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use support::{CommandExt, Sandbox, assert_has};

const SOURCE: &str = include_str!("programs/running.c");

/// A process of the test's own, which is killed when this is dropped.
struct Running(Child);

fn build(flags: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.compile(
        "running",
        SOURCE,
        &[&["-pthread", "-Wall", "-Wextra", "-Werror"], flags].concat(),
    );
    sandbox
}

impl Running {
    fn start(sandbox: &Sandbox, mode: &str) -> Self {
        Self::of(sandbox.command("./running").arg(mode))
    }

    fn of(command: &mut Command) -> Self {
        let (child, line) = command.stdin(Stdio::piped()).start_until_ready();
        let running = Self(child);
        assert_eq!(line, "ready");
        running
    }

    /// Each thread's count of switches, or `None` unless all of them sleep.
    fn switches(&self) -> Option<Vec<String>> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        let counts = tasks.map(|task| {
            let status = std::fs::read_to_string(task.ok()?.path().join("status")).ok()?;
            let counts = status.lines().filter(|line| line.contains("ctxt_switches")).collect();
            (status.contains("State:\tS") || status.contains("State:\tZ")).then_some(counts)
        });
        counts.collect()
    }

    /// Waits until every thread sleeps for good.
    fn settled(self) -> Self {
        loop {
            let before = self.switches();
            std::thread::sleep(Duration::from_millis(50));
            if before.is_some() && before == self.switches() {
                return self;
            }
        }
    }

    fn profile(&self, sandbox: &Sandbox, duration: &str) -> Command {
        let pid = self.0.id().to_string();
        sandbox.parkline(&[
            "profile",
            "--pid",
            &pid,
            "--duration",
            duration,
            "--export-json",
            "out.json",
        ])
    }

    /// The text and the JSON.
    #[track_caller]
    fn report(&mut self, sandbox: &Sandbox, duration: &str, status: i32) -> (String, Value) {
        let text = self.profile(sandbox, duration).ends_with(status).stderr;
        assert!(self.0.try_wait().unwrap().is_none());
        (text, saved(sandbox))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn saved(sandbox: &Sandbox) -> Value {
    serde_json::from_str(&sandbox.read("out.json")).unwrap()
}

fn each<'a>(list: &'a Value, pointer: &str) -> Vec<&'a str> {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item.pointer(pointer).and_then(Value::as_str).unwrap_or("?")).collect()
}

#[test]
fn a_deadlock_is_explained_with_stacks_however_the_program_was_built() {
    let builds: [&[&str]; 5] = [
        &["-O2", "-g"],
        &["-O0"],
        &["-O2", "-fno-omit-frame-pointer"],
        &["-O2", "-static"],
        &["-O0", "-static"],
    ];
    for flags in builds {
        let sandbox = build(flags);
        let (text, report) =
            Running::start(&sandbox, "deadlock").settled().report(&sandbox, "0.3", 3);
        assert_has(&text, "deadlock: 2 threads wait for each other");
        let threads = &report["deadlocks"][0]["threads"];
        assert_eq!(each(threads, "/name"), ["east", "west"]);
        assert_eq!(each(threads, "/holds/0/name"), ["left", "right"]);
        assert_eq!(each(threads, "/wants/name"), ["right", "left"]);
        let stack = each(&threads[0]["wants"]["stack"], "/function");
        assert_eq!(stack[..3], ["take", "cross", "eastward"], "{flags:?}");
    }
}

#[test]
fn a_stripped_static_program_still_shows_its_holders_and_joins() {
    let sandbox = build(&["-O2", "-static", "-s"]);
    let (_, report) = Running::start(&sandbox, "join").settled().report(&sandbox, "0.3", 3);
    let threads = &report["deadlocks"][0]["threads"];
    assert_eq!(each(threads, "/name"), ["running", "wanting"]);
    assert_eq!(each(threads, "/wants/kind"), ["thread", "mutex"]);
}

#[test]
fn a_program_on_parkline_and_one_whose_file_was_replaced_are_read_too() {
    let sandbox = build(&["-O2"]);
    let mut command = sandbox.parkline(&["run", "./running", "deadlock"]);
    let mut running = Running::of(&mut command).settled();
    let mut timed = Running::of(&mut sandbox.parkline(&["run", "./running", "timed"])).settled();
    let mut kinds = Running::of(&mut sandbox.parkline(&["run", "./running", "kinds"])).settled();
    sandbox.install("/bin/true", "running");
    let (_, report) = running.report(&sandbox, "60", 3);
    let threads = &report["deadlocks"][0]["threads"];
    assert_eq!(each(threads, "/wants/name"), ["right", "left"]);
    assert_eq!(each(threads, "/wants/stack/0/function"), ["take"; 2]);
    assert_eq!(timed.report(&sandbox, "2", 0).1["locks"].as_array().unwrap().len(), 2);
    let sites = &kinds.report(&sandbox, "0.3", 0).1["sites"];
    let own = each(sites, "/kind").iter().position(|kind| *kind == "futex").unwrap();
    assert_eq!(sites[own]["site"]["function"], "await_word");
}

#[test]
fn the_data_in_a_rust_mutex_is_not_taken_for_a_holder() {
    // The second number lies where a POSIX mutex has its holder's id.
    static NUMBERS: parkline::Mutex<[u32; 4]> = parkline::Mutex::new([0, 4_000_077, 0, 0]);
    // SAFETY: it takes no pointer, and only lets the command read this process.
    unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY) };
    let (sandbox, pid, guard) = (Sandbox::new(), std::process::id().to_string(), NUMBERS.lock());
    let waiter = std::thread::spawn(|| drop(NUMBERS.lock()));
    // The other tests' programs are its descendants, and some of them are deadlocked.
    let words =
        ["profile", "--pid", &pid, "--duration=1", "--keep-running", "--export-json=out.json"];
    sandbox.parkline(&words).ends_with(0);
    let report = saved(&sandbox);
    let site =
        each(&report["sites"], "/name").iter().position(|it| it.contains("NUMBERS")).unwrap();
    let site = &report["sites"][site];
    assert_eq!(site["kind"], "mutex");
    assert_eq!(site["holders"].as_array().unwrap().len(), 0, "{site}");
    drop(guard);
    waiter.join().unwrap();
}

#[test]
fn a_holder_that_exited_is_suspected_and_a_cycle_with_a_deadline_is_no_deadlock() {
    let sandbox = build(&["-O2"]);
    for mode in ["abandoned", "headless"] {
        let (text, report) = Running::start(&sandbox, mode).settled().report(&sandbox, "0.3", 0);
        assert_has(&text, "exited holding mutex left\n");
        assert_eq!(each(&report["suspected_deadlocks"], "/cause"), ["holder_exited"]);
        assert_eq!(
            each(&report["suspected_deadlocks"], "/threads/0/wants/stack/0/function"),
            ["take"]
        );
    }
    let (text, report) = Running::start(&sandbox, "timed").settled().report(&sandbox, "0.3", 0);
    assert!(!text.contains("deadlock"), "{text}");
    let mut holders = each(&report["locks"], "/holders/0/thread/name");
    holders.sort_unstable();
    assert_eq!(holders, ["east", "patient"]);
}

#[test]
fn contention_ranks_above_idle_workers_and_names_the_holder() {
    let sandbox = build(&["-O2", "-g"]);
    let running = Running::start(&sandbox, "contended");
    let text = running.profile(&sandbox, "2").arg("--flamegraph=out.svg").ends_with(0).stderr;
    let report = saved(&sandbox);
    assert_eq!(report["sampled"], true);
    assert_has(&text, "sampled");
    let sites = report["sites"].as_array().unwrap();
    let site = |kind: &str| sites.iter().find(|site| site["kind"] == kind).unwrap();
    let (ledger, idle) = (site("mutex"), site("condvar"));
    assert_eq!([&ledger["contended"], &idle["contended"]], [true, false]);
    assert_eq!(ledger["name"], "ledger");
    assert!(each(&ledger["threads"], "/name").contains(&"teller"));
    assert_has(&text, "(auditor) in write_to_disk (source.c:");
    assert_has(&text, "from audit (source.c:");
    // Four workers cannot have waited for longer than four times the duration.
    let share = idle["wait_ns"].as_f64().unwrap() / report["elapsed_ns"].as_f64().unwrap();
    assert!((1.0..=4.0).contains(&share), "{share}");
    assert_eq!([&idle["waits"], &idle["unfinished_waits"]], [4, 4]);
    for part in ["(sampled)", "mutex ledger", "deposit", "write_to_disk"] {
        assert_has(&sandbox.read("out.svg"), part);
    }
}

#[test]
fn each_kind_of_wait_is_known_and_no_thread_is_woken_even_if_parkline_is_killed() {
    for flags in [&["-O2"][..], &["-O2", "-static"]] {
        let sandbox = build(flags);
        let mut running = Running::start(&sandbox, "kinds").settled();
        let before = running.switches();
        let (_, report) = running.report(&sandbox, "0.3", 0);
        let mut found: Vec<_> = each(&report["sites"], "/kind")
            .into_iter()
            .zip(each(&report["sites"], "/site/function"))
            .collect();
        found.sort_unstable();
        let expected = [
            ("condvar", "await_work"),
            ("futex", "await_word"),
            ("rwlock", "read_table"),
            ("semaphore", "await_ticket"),
        ];
        assert_eq!(found, expected, "{flags:?}");
        assert_eq!(
            [&report["sites"][0]["name"], &report["sites"][0]["holders"][0]["thread"]["name"]],
            ["table", "running"]
        );

        let (mut parkline, _) = running.profile(&sandbox, "100").start_until_ready();
        std::thread::sleep(Duration::from_millis(200));
        parkline.kill().unwrap();
        parkline.wait().unwrap();
        assert_eq!(running.switches(), before);
    }
}

#[test]
fn sampling_ends_at_ctrl_c_or_with_the_process_and_follows_an_exec() {
    let sandbox = build(&["-O2"]);
    let mut running = Running::start(&sandbox, "exec");
    let finish = |parkline: Child| {
        let status = parkline.wait_with_output().unwrap().status.code().unwrap();
        (status, saved(&sandbox)["ending"]["reason"].as_str().unwrap().to_owned())
    };
    let (parkline, _) = running.profile(&sandbox, "1h").start_until_ready();
    kill(Pid::from_raw(parkline.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(finish(parkline), (0, "duration".into()));

    let (parkline, _) = running.profile(&sandbox, "1h").start_until_ready();
    running.0.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert_eq!(finish(parkline), (3, "deadlock".into()));

    let (parkline, _) = running.profile(&sandbox, "1h").arg("--keep-running").start_until_ready();
    drop(running);
    assert_eq!(finish(parkline), (0, "gone".into()));
}

#[test]
fn a_process_that_cannot_be_read_is_an_error_with_advice() {
    let sandbox = build(&["-O2"]);
    for (words, part) in [
        (&["--pid", "2000000000"][..], "there is no process 2000000000"),
        (&["--pid", "0"], "--pid"),
        (&["--pid", "2000000000", "true"], "cannot be used with"),
        (&["--pid", "2000000000", "--lock-order"], "cannot be used with"),
    ] {
        assert_has(&sandbox.parkline(&["profile"]).args(words).ends_with(125).stderr, part);
    }
    let running = Running::start(&sandbox, "private");
    let mut command = running.profile(&sandbox, "1");
    const CAP_SYS_PTRACE: libc::c_ulong = 19;
    // SAFETY: `prctl` is async-signal-safe. It fails for all but root, who alone has the right.
    unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_PTRACE))) };
    let errors = command.ends_with(125).stderr;
    assert_has(&errors, "no permission to read process");
    assert_has(&errors, "parkline profile -- COMMAND");
}
