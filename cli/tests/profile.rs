//! `parkline profile` finds the lock that is waited for, and the lines to blame.

mod profiling;
mod support;

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;
use profiling::{Subject, await_line, each, list, number, send};
use serde_json::json;
use support::{CommandExt, Sandbox, assert_has};

fn waits() -> Subject {
    Subject::new("waits.c", &[])
}

#[test]
fn a_hundred_waits_of_ten_milliseconds_rank_first_with_their_lines() {
    let subject = waits();
    let (report, printed) = subject.profile(&[], "hundred", 0);
    assert_eq!(each(&report["locks"], "name"), ["hot", "mild"]);
    let hot = &report["locks"][0];
    let (total, measured) = (number(&hot["wait_ns"]), printed.stdout.trim().parse().unwrap());
    assert!((1_000_000_000..=measured).contains(&total), "{total} of {measured}");
    assert_eq!((&hot["waits"], &hot["estimated"]), (&json!(100), &json!(false)));
    assert!((total / 100..total / 2).contains(&number(&hot["worst_ns"])));

    let (waiter, holder) = (&hot["waiters"][0], &hot["holders"][0]);
    assert_eq!(each(&waiter["stack"], "function")[..3], ["pass_through", "visit", "enter"]);
    assert_eq!(waiter["stack"][0]["line"], subject.line("waiter"));
    assert_eq!(holder["taken_at"][0]["line"], subject.line("taken"));
    assert_eq!(holder["stack"][0]["line"], subject.line("released"));
    assert!(each(&holder["stack"], "function").contains(&"main"));
    assert!((1_000_000_000..=total).contains(&number(&holder["wait_ns"])));
    assert_has(
        &printed.stderr,
        &format!("100 waits in pass_through (waits.c:{})", subject.line("waiter")),
    );
}

#[test]
fn a_program_that_is_deleted_after_a_long_wait_keeps_its_names_and_lines() {
    let subject = waits();
    let hot = &subject.profile(&[], "vanish", 0).0["locks"][0];
    assert_eq!(hot["name"], "hot");
    assert_eq!(hot["waiters"][0]["stack"][0]["line"], subject.line("waiter"));
}

#[test]
fn a_queue_is_blamed_on_the_long_holder() {
    let subject = waits();
    let hot = &subject.profile(&[], "crowd", 0).0["locks"][0];
    assert_eq!(hot["holders"][0]["taken_at"][0]["line"], subject.line("crowd"));
    assert!(number(&hot["holders"][0]["wait_ns"]) >= 20 * 500_000_000);
}

#[test]
fn a_rare_long_hold_is_found_among_many_short_ones() {
    let subject = waits();
    let holder = &subject.profile(&[], "needle", 0).0["locks"][0]["holders"][0];
    assert_eq!(holder["taken_at"][0]["line"], subject.line("needle"));
    assert!(number(&holder["wait_ns"]) >= 20 * 50_000_000);
}

#[test]
fn a_storm_of_short_waits_is_estimated_and_the_rare_ones_amid_it_are_counted() {
    let (report, printed) = waits().profile(&[], "storm", 0);
    let named = |name| list(&report["locks"]).iter().find(|lock| lock["name"] == name).unwrap();
    let (slots, seldom) = (named("slots"), named("seldom"));
    assert_eq!((&seldom["waits"], &seldom["estimated"]), (&json!(100), &json!(false)));
    assert_eq!(slots["estimated"], true);
    // Eight standard deviations.
    assert!(number(&slots["waits"]).abs_diff(100_000) < 10_000, "{}", slots["waits"]);
    assert_has(&printed.stderr, &format!(" ~{} ", slots["waits"]));
    assert_has(&printed.stderr, "estimated from a sample");
}

#[test]
fn a_long_wait_amid_a_storm_is_booked_once_and_blamed_on_its_holder() {
    let subject = waits();
    let hot = &subject.profile(&[], "hold_in_storm", 0).0["locks"][0];
    let is_long = |waiter: &&serde_json::Value| waiter["stack"][0]["function"] == "pass_through";
    let (waiter, holder) =
        (list(&hot["waiters"]).iter().find(is_long).unwrap(), &hot["holders"][0]);
    assert_eq!((&hot["estimated"], &waiter["waits"]), (&json!(true), &json!(5)));
    assert_eq!(holder["taken_at"][0]["line"], subject.line("stormed"));
    assert!((2_000_000_000..=number(&hot["wait_ns"])).contains(&number(&holder["wait_ns"])));
}

#[test]
fn a_deadlock_amid_a_storm_is_found() {
    let report = waits().profile(&[], "deadlock_in_storm", 3).0;
    assert_eq!(list(&report["deadlocks"][0]["threads"]).len(), 2);
}

#[test]
fn rwlocks_and_semaphores_are_ranked_and_condvars_are_kept_apart() {
    let report = waits().profile(&[], "kinds", 0).0;
    for (kind, name) in [("rwlock", "table"), ("semaphore", "slots")] {
        let lock = list(&report["locks"]).iter().find(|lock| lock["name"] == name).unwrap();
        assert_eq!((&lock["kind"], &lock["waits"]), (&json!(kind), &json!(1)));
        assert_eq!(lock["holders"][0]["stack"][0]["function"], "kinds");
    }
    assert_eq!(
        (list(&report["locks"]).len(), each(&report["condvars"], "name")),
        (2, vec!["work"])
    );
}

#[test]
fn cpp_names_are_demangled_and_the_table_skips_the_wrappers() {
    let subject = Subject::new("bank.cpp", &[]);
    let (report, printed) = subject.profile(&[], "", 0);
    assert_eq!(report["locks"][0]["name"], "bank::ledger_lock");
    assert_has(
        &printed.stderr,
        &format!("in bank::deposit(long) (bank.cpp:{})", subject.line("waiter")),
    );
    assert_has(
        &printed.stderr,
        &format!("from bank::audit() (bank.cpp:{})", subject.line("taken")),
    );
}

#[test]
fn a_stripped_program_gives_offsets_that_its_debug_file_explains() {
    let subject = Subject::new("waits.c", &["-no-pie"]);
    subject
        .sandbox
        .shell("objcopy --only-keep-debug subject symbols && strip subject")
        .ends_with(0);
    let (report, printed) = subject.profile(&[], "once", 0);
    let frame = &report["locks"][0]["waiters"][0]["stack"][0];
    let offset = frame["offset"].as_str().unwrap();
    assert!(frame["function"].is_null());
    assert_has(&printed.stderr, &format!("in subject+{offset}"));
    let explained =
        subject.sandbox.command("addr2line").args(["-e", "symbols", offset]).ends_with(0);
    assert_has(&explained.stdout, &format!("waits.c:{}", subject.line("waiter")));

    subject.sandbox.shell("objcopy --add-gnu-debuglink=symbols subject").ends_with(0);
    assert_has(&subject.profile(&[], "once", 0).1.stderr, "in pass_through (waits.c:");
}

#[test]
fn a_debug_file_from_another_build_is_passed_over() {
    let subject = Subject::new("waits.c", &["-Wl,--build-id"]);
    subject.sandbox.compile("other", "int main(void) { return 0; }", &["-g", "-Wl,--build-id"]);
    let script = "mkdir .debug && objcopy --only-keep-debug subject .debug/symbols \
        && objcopy --strip-all --add-gnu-debuglink=.debug/symbols subject && mv other symbols";
    subject.sandbox.shell(script).ends_with(0);
    assert_has(&subject.profile(&[], "once", 0).1.stderr, "in pass_through (waits.c:");
}

#[test]
fn output_and_status_are_the_programs() {
    let script = "echo out; exit 7";
    let printed = Sandbox::new().parkline(&["profile", "sh", "-c", script]).ends_with(7);
    assert_eq!(printed.stdout, "out\n");
    assert_has(&printed.stderr, "No thread waited");
}

#[test]
fn a_crash_is_reported() {
    let report = waits().profile(&[], "crash", 128 + libc::SIGSEGV).0;
    assert_eq!(report["ending"], json!({"reason": "signal", "signal": libc::SIGSEGV}));
    assert_eq!(report["locks"][0]["name"], "hot");
}

#[test]
fn a_hang_is_reported_when_it_is_killed_or_interrupted() {
    let subject = waits();
    for signal in [Signal::SIGKILL, Signal::SIGINT] {
        let (child, pid) = subject.command(&[], "hang").start_until_ready();
        send(if signal == Signal::SIGINT { child.id() } else { pid.parse().unwrap() }, signal);
        let status = child.wait_with_output().unwrap().status;
        assert_eq!(status.signal().or(status.code().map(|code| code - 128)), Some(signal as i32));
        let hot = &subject.report()["locks"][0];
        assert_eq!((&hot["name"], &hot["unfinished_waits"]), (&json!("hot"), &json!(1)));
    }
}

#[test]
fn a_duration_reports_on_a_program_that_runs_on() {
    let subject = waits();
    let (mut child, _) = subject.command(&["--duration=1.5"], "hang").start_until_ready();
    await_line(&mut child, "is still running");
    send(child.id(), Signal::SIGTERM);
    assert_eq!(child.wait().unwrap().code(), Some(128 + libc::SIGTERM));
    let holder = &subject.report()["locks"][0]["holders"][0];
    assert_eq!(holder["released"], false);
    assert_eq!(holder["taken_at"][0]["line"], subject.line("never released"));
}

#[test]
fn forked_and_executed_children_are_followed() {
    let report = waits().profile(&[], "family", 0).0;
    assert_eq!(each(&report["locks"], "name"), ["hot", "hot"]);
    assert_ne!(report["locks"][0]["pid"], report["locks"][1]["pid"]);
}

#[test]
fn a_named_semaphore_is_one_lock_in_all_processes_even_killed_ones() {
    let (report, printed) = waits().profile(&[], "named", 0);
    assert_eq!(each(&report["locks"], "name"), [printed.stdout.trim()]);
    assert_eq!(report["locks"][0]["waits"], 2);
}

#[test]
fn a_library_that_was_unloaded_keeps_its_names() {
    let subject = waits();
    let source = "#include <pthread.h>
        void plug_in_waits(pthread_mutex_t *m) { pthread_mutex_lock(m); pthread_mutex_unlock(m); }";
    subject.sandbox.compile("plug-in.so", source, &["-O2", "-shared", "-fPIC"]);
    let report = subject.profile(&[], "plug_in", 0).0;
    let stack = &report["locks"][0]["waiters"][0]["stack"];
    assert_eq!(each(stack, "function")[..2], ["plug_in_waits", "enter"]);
}

#[test]
fn recording_survives_wrong_unwind_tables_seccomp_and_signal_handlers() {
    let subject = waits();
    for (scenario, caller) in [("coroutine", "mislead"), ("sandboxed", "wait_in_sandbox")] {
        let report = subject.profile(&["--lock-order"], scenario, 0).0;
        assert_eq!(each(&report["locks"][0]["waiters"][0]["stack"], "function")[2], caller);
    }
    assert!(each(&subject.profile(&[], "signals", 0).0["locks"], "name").contains(&"slots"));
}

#[test]
fn a_cancelled_wait_ends() {
    let report = waits().profile(&[], "cancelled", 0).0;
    for waited in [&report["locks"][0], &report["condvars"][0]] {
        assert_eq!((number(&waited["waits"]), number(&waited["unfinished_waits"])), (1, 0));
    }
}

#[test]
fn waits_that_find_no_room_are_counted_and_the_json_stays_small() {
    let subject = waits();
    let printed = subject.profile(&[], "flood", 0).1;
    let report = subject.report();
    let dropped = number(&report["dropped"]["waits"]);
    assert_has(&printed.stderr, &format!("lack of room: {dropped} waits"));
    let recorded: u64 = list(&report["sites"]).iter().map(|site| number(&site["waits"])).sum();
    let listed = list(&report["locks"]).len() as u64 + number(&report["omitted"]["locks"]);
    assert_eq!([recorded, listed], [70_000 - dropped; 2]);
    assert!(subject.sandbox.read("report.json").len() < 5_000_000);
}

#[test]
fn names_stay_text_in_the_table_and_the_picture() {
    let subject = Subject::new("waits.c", &["-s"]);
    let name = "./<b>&;\x1b[2J 5";
    subject.sandbox.install("subject", name);
    let arguments = ["profile", "--flamegraph=waits.svg", name, "once"];
    let shown = subject.sandbox.parkline(&arguments).env("NO_COLOR", "1").on_terminal();
    let picture = subject.sandbox.read("waits.svg");
    assert_has(&shown, r"mutex <b>&;\x1b[2J 5+0x");
    assert_has(&picture, r"mutex &lt;b&gt;&amp;,\x1b[2J 5+0x");
    assert!(!picture.contains("<b>") && !(shown + &picture).contains('\x1b'));
}

#[test]
fn bad_options_are_refused_before_the_program_runs() {
    let sandbox = Sandbox::new();
    for (option, cause) in
        [("--export-json=no/such", "cannot write no/such"), ("--duration=0", "above 0")]
    {
        let printed = sandbox.parkline(&["profile", option, "echo", "ran"]).ends_with(125);
        assert_has(&printed.stderr, cause);
        assert_eq!(printed.stdout, "");
    }
}
