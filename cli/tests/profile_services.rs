//! `parkline profile` beyond POSIX locks, and what it must leave alone.

mod profiling;
mod support;

use std::os::unix::process::CommandExt as _;

use profiling::{Subject, each, list, number};
use serde_json::Value;
use support::{CommandExt, Sandbox, assert_has};

/// With parkline's own locks, from the shared library or the static one.
fn services(is_static: bool) -> Subject {
    let folder = support::preload().with_file_name("").display().to_string();
    let (include, search) =
        (concat!("-I", env!("CARGO_MANIFEST_DIR"), "/../include"), format!("-L{folder}"));
    let library = if is_static { "-l:libparkline.a" } else { "-lparkline" };
    Subject::new("services.c", &[include, &search, library, &format!("-Wl,-rpath,{folder}")])
}

/// The report of `--pid` on a shell that starts the scenario a little later.
fn sampled(subject: &Subject, scenario: &str, status: i32) -> Value {
    let script = format!(
        "(sleep 0.1; ./subject {scenario}; sleep 9) >/dev/null 2>&1 & echo $! >pid
         $PARKLINE profile --pid $! --duration 2.5 --export-json report.json"
    );
    let mut shell = subject.sandbox.shell(&format!("trap 'trap : TERM; kill 0' EXIT; {script}"));
    shell.process_group(0).ends_with(status);
    subject.report()
}

#[test]
fn file_locks_system_v_semaphores_and_retry_loops_are_entries() {
    let subject = services(false);
    for report in [subject.profile(&[], "outside", 0).0, sampled(&subject, "outside", 0)] {
        let sites = list(&report["sites"]).iter().filter(|site| site["contended"] == true);
        let mut found: Vec<_> =
            sites.map(|it| format!("{} {}", it["kind"], it["site"]["function"])).collect();
        found.sort();
        let wanted = [
            r#""System V semaphore" "await_set""#,
            r#""file lock" "await_file""#,
            r#""retry loop" "retry_later""#,
        ];
        assert_eq!(found, wanted);
        assert!(each(&report["blocked"], "kind").contains(&"sleep"));
    }
}

#[test]
fn parklines_own_mutex_has_waits_holders_and_deadlocks() {
    for subject in [false, true].map(services) {
        let site = &subject.profile(&[], "own-hold", 0).0["sites"][0];
        assert_eq!(
            (&site["name"], &site["site"]["function"]),
            (&"left".into(), &"want_own".into())
        );
        assert!(each(&site["holders"][0]["stack"], "function").contains(&"hold_own"), "{site}");
        for report in
            [subject.profile(&[], "own-deadlock", 3).0, sampled(&subject, "own-deadlock", 3)]
        {
            let deadlock = &report["deadlocks"][0];
            let mut held: Vec<_> = list(&deadlock["threads"])
                .iter()
                .flat_map(|it| each(&it["holds"], "name"))
                .collect();
            held.sort_unstable();
            assert_eq!(held, ["left", "right"], "{deadlock}");
        }
    }
}

#[test]
fn a_waiter_is_not_blamed_for_its_own_wait() {
    let subject = services(false);
    for library in ["--glibc", "--parkline"] {
        let site = &subject.profile(&[library], "victim", 0).0["sites"][0];
        let total = |side: &str, function| -> u64 {
            let has_it = |it: &&Value| each(&it["stack"], "function").contains(&function);
            list(&site[side]).iter().filter(has_it).map(|it| number(&it["wait_ns"])).sum()
        };
        let allowed = 2 * total("waiters", "hog") + total("waiters", "victim") / 10;
        assert!(total("holders", "victim") <= allowed, "{site}");
    }
}

#[test]
fn workers_behind_an_idle_receiver_are_idle_and_a_rust_holder_is_named() {
    let sandbox = Sandbox::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/pool.rs");
    let mut compiler = std::process::Command::new("rustc");
    compiler
        .args(["-O", "-g", "--edition=2024", source, "-o"])
        .arg(sandbox.path("pool"))
        .ends_with(0);
    let printed = sandbox.parkline(&["profile", "--folded=stacks", "./pool"]).ends_with(0).stderr;
    let contention = printed.split("Idle, waiting").next().unwrap();
    assert_has(contention, "#1 futex pool::CACHE");
    assert_has(contention, "held until pool::refresh");
    assert!(!contention.contains("next_job"), "{printed}");
    assert_has(&sandbox.read("stacks"), "who waited;futex pool::CACHE;");
}

#[test]
fn generated_code_is_named_from_its_perf_map() {
    let report = services(false).profile(&[], "generated", 0).0;
    let stack = &report["sites"][0]["waiters"][0]["stack"];
    assert!(each(stack, "function").contains(&"Script: handle request"), "{stack}");
}

#[test]
fn a_file_that_has_been_replaced_lends_no_names() {
    let subject = services(false);
    subject.sandbox.compile("other", "char padding[1 << 20] = {1}; int main() {}", &[]);
    let script = "$PARKLINE profile sh -c './subject own-hold; mv other subject'";
    let printed = subject.sandbox.shell(script).ends_with(0).stderr;
    assert!(printed.contains("want_own") && !printed.contains("padding"), "{printed}");
}

#[test]
fn a_signal_to_the_group_arrives_once_and_locked_memory_leaves_the_records_out() {
    let subject = services(false);
    subject.command(&[], "group").process_group(0).ends_with(1);
    subject.profile(&[], "lock-memory", 0);
}
