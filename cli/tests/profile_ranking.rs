//! `parkline profile` sees every wait or says that it cannot, and ranks what matters.

mod profiling;
mod support;

use nix::sys::signal::Signal;
use profiling::{Subject, each, list, number, send};
use serde_json::{Value, json};
use support::{CommandExt, assert_has};

fn habits() -> Subject {
    Subject::new("habits.c", &[])
}

#[track_caller]
fn site<'a>(report: &'a Value, name: &str) -> &'a Value {
    list(&report["sites"]).iter().find(|site| site["name"] == name).unwrap()
}

#[track_caller]
fn assert_verdicts(report: &Value, contended: &str, idle: &str) {
    let verdicts = [contended, idle].map(|name| site(report, name)["contended"].as_bool());
    assert_eq!(verdicts, [Some(true), Some(false)], "{contended} and {idle}");
}

#[test]
fn a_lock_on_the_programs_own_futex_outranks_a_longer_sleep() {
    let subject = habits();
    for locks in [&[][..], &["--parkline"]] {
        let report = subject.profile(locks, "own_futex", 0).0;
        assert_verdicts(&report, "word", "never");
        let top = &report["sites"][0];
        assert_eq!(
            (&top["kind"], &top["site"]["line"]),
            (&json!("futex"), &json!(subject.line("own futex")))
        );
        assert!(number(&report["totals"]["futex_contention_ns"]) >= 50_000_000);
    }
}

#[test]
fn semaphores_and_condvars_are_judged_by_how_they_are_used() {
    let subject = habits();
    let (report, printed) = subject.profile(&["--flamegraph=waits.svg"], "semaphores", 0);
    assert_verdicts(&report, "guard", "jobs");
    assert_has(&printed.stderr, "semaphore jobs, waited for by server");
    let picture = subject.sandbox.read("waits.svg");
    assert!(picture.contains("semaphore guard") && !picture.contains("semaphore jobs"));

    assert_has(&subject.profile(&[], "handshake", 0).1.stderr, "No contention was seen");

    let (report, printed) = subject.profile(&[], "condvars", 0);
    assert_verdicts(&report, "vacant", "work");
    assert_has(&printed.stderr, &format!("in await_work (habits.c:{})", subject.line("pool")));
}

#[test]
fn the_wait_to_get_a_mutex_back_after_a_signal_is_booked_to_its_holder() {
    let subject = habits();
    let report = subject.profile(&[], "kept_from_mutex", 0).0;
    let mutex = site(&report, "state");
    assert!(number(&mutex["wait_ns"]) >= 400_000_000);
    assert_eq!(mutex["holders"][0]["taken_at"][0]["line"], subject.line("dismiss"));
}

#[test]
fn locks_of_one_call_site_add_up_and_are_named_outside_their_wrapper() {
    let subject = habits();
    let (report, printed) = subject.profile(&["--depth=1"], "stripes", 0);
    let top = &report["sites"][0];
    assert_eq!((number(&top["objects"]), list(&report["locks"]).len()), (20, 21));
    assert_has(
        &printed.stderr,
        &format!("20 mutexes in update_row (habits.c:{})", subject.line("row")),
    );
    let [median, p99, worst] = ["median_ns", "p99_ns", "worst_ns"].map(|it| number(&top[it]));
    assert!(87_000_000 <= median && median <= p99 && p99 <= worst, "{median} {p99} {worst}");
    assert_eq!(each(&top["threads"], "process"), ["subject"; 20]);
    assert!(!printed.stderr.contains("from enter"));
    assert_has(&subject.profile(&["--depth=2"], "stripes", 0).1.stderr, "from enter");
}

#[test]
fn a_program_has_the_locks_that_it_would_have_had_unless_others_are_asked_for() {
    let subject = habits();
    subject.sandbox.probe("probe", &[]);
    for (line, loaded, library) in [
        ("$PARKLINE profile", "plain", "glibc"),
        ("$PARKLINE profile --parkline", "parkline", "parkline"),
        ("$PARKLINE run $PARKLINE profile", "parkline", "parkline"),
        ("$PARKLINE run $PARKLINE profile --glibc", "plain", "glibc"),
    ] {
        let printed = subject
            .sandbox
            .shell(&format!("{line} --export-json report.json ./probe"))
            .ends_with(0);
        assert_eq!(
            (printed.stdout.trim(), &subject.report()["library"]),
            (loaded, &json!(library))
        );
        assert_has(&printed.stderr, &format!("on {library}'s locks"));
    }
}

#[test]
fn code_without_unwind_tables_is_walked_by_its_frame_pointers() {
    let flags =
        ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables", "-fno-omit-frame-pointer"];
    let report = Subject::new("habits.c", &flags).profile(&[], "stripes", 0).0;
    let stack = &report["sites"][0]["waiters"][0]["stack"];
    assert_eq!(each(stack, "function")[..3], ["my_mutex_lock", "update_row", "enter"]);
}

#[test]
fn a_wait_inside_glibc_is_owned_up_to() {
    let (report, printed) = habits().profile(&[], "stream", 0);
    let unseen = &report["unseen"][0];
    assert_eq!(
        (&unseen["reason"], &unseen["module"]),
        (&json!("direct_futex"), &json!("libc.so.6"))
    );
    assert!(!printed.stderr.contains("No thread waited"));
}

#[test]
fn children_that_crashed_or_lost_the_environment_are_named() {
    let (report, printed) = habits().profile(&[], "children", 0);
    assert_eq!(each(&report["unseen"], "reason"), ["crashed", "not_recorded", "not_recorded"]);
    assert_eq!(each(&report["unseen"], "name"), ["subject", "false", "true"]);
    assert_has(&printed.stderr, "was killed by SIGABRT");
}

#[test]
fn a_server_that_lives_on_is_mentioned_or_followed() {
    let subject = habits();
    let (report, printed) = subject.profile(&[], "lingering", 0);
    send(number(&report["unseen"][0]["pid"]) as u32, Signal::SIGKILL);
    assert_has(&printed.stderr, "is still running");
    let report = subject.profile(&["--duration=100"], "server", 0).0;
    assert_eq!((each(&report["locks"], "name"), &report["unseen"]), (vec!["state"], &json!([])));
}

#[test]
fn an_openmp_runtime_is_mentioned() {
    let subject = habits();
    subject.sandbox.compile("libgomp.so.1", "int unused;", &["-shared", "-fPIC"]);
    let mut command = subject.command(&[], "stripes");
    command.env("LD_PRELOAD", subject.sandbox.path("libgomp.so.1")).ends_with(0);
    assert_eq!(each(&subject.report()["unseen"], "reason"), ["openmp"]);
}
