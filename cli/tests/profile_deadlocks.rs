//! `parkline profile` explains real deadlocks, and raises no false alarm.

mod profiling;
mod support;

use std::process::Stdio;

use nix::sys::signal::Signal;
use profiling::{Subject, await_line, each, list, number, send};
use serde_json::{Value, json};
use support::{CommandExt, assert_has};

fn deadlocks() -> Subject {
    Subject::new("deadlocks.c", &[])
}

/// The names of what the threads of the only deadlock want, sorted.
fn wanted(deadlocks: &Value) -> Vec<&str> {
    let [deadlock] = list(deadlocks) else { panic!("{deadlocks}") };
    let wants =
        list(&deadlock["threads"]).iter().map(|it| it["wants"]["name"].as_str().unwrap_or(""));
    let mut names: Vec<_> = wants.collect();
    names.sort_unstable();
    names
}

#[test]
fn all_five_philosophers_are_named_with_their_forks_and_lines() {
    let subject = deadlocks();
    let (report, printed) = subject.profile(&[], "philosophers", 3);
    let threads = list(&report["deadlocks"][0]["threads"]);
    assert_eq!(wanted(&report["deadlocks"]).len(), 5);
    for (seat, thread) in threads.iter().enumerate() {
        assert_has(&printed.stderr, &format!("(philosopher-{seat})"));
        assert_eq!(thread["wants"]["name"], threads[(seat + 1) % 5]["holds"][0]["name"]);
        assert_has(thread["wants"]["name"].as_str().unwrap(), "forks");
        assert_eq!(thread["holds"][0]["stack"][0]["line"], subject.line("left"));
        assert_eq!(thread["wants"]["stack"][0]["line"], subject.line("right"));
    }
    assert!(threads.iter().any(|thread| number(&thread["waited_ns"]) < 2_000_000_000));
}

#[test]
fn a_thread_can_deadlock_alone() {
    let subject = deadlocks();
    assert_eq!(wanted(&subject.profile(&[], "relock", 3).0["deadlocks"]), ["a"]);
    assert_eq!(wanted(&subject.profile(&[], "upgrade", 3).0["deadlocks"]), ["table"]);
}

#[test]
fn a_reader_behind_a_preferred_writer_is_a_deadlock() {
    assert_eq!(wanted(&deadlocks().profile(&[], "reread", 3).0["deadlocks"]), ["table", "table"]);
}

#[test]
fn a_condvar_waiter_that_cannot_get_its_mutex_back_is_a_deadlock() {
    assert_eq!(wanted(&deadlocks().profile(&[], "monitor", 3).0["deadlocks"]), ["a", "b"]);
}

/// A survivor would keep the output open, and so hang the test.
#[test]
fn a_deadlock_between_processes_ends_both() {
    let threads = &deadlocks().profile(&[], "processes", 3).0["deadlocks"][0]["threads"];
    assert_eq!(list(threads).len(), 2);
    assert_ne!(threads[0]["pid"], threads[1]["pid"]);
}

/// Waits for `announcement`, then stops the program, which must have been left running.
fn outlives(subject: &Subject, options: &[&str], scenario: &str, announcement: &str) -> Value {
    let mut child = subject.command(options, scenario).stderr(Stdio::piped()).spawn().unwrap();
    await_line(&mut child, announcement);
    send(child.id(), Signal::SIGTERM);
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(128 + libc::SIGTERM));
    subject.report()
}

#[test]
fn keep_running_reports_at_once_and_ends_nothing() {
    assert_eq!(
        wanted(&outlives(&deadlocks(), &["--keep-running"], "relock", "deadlock:")["deadlocks"]),
        ["a"]
    );
}

#[test]
fn semaphores_in_opposite_orders_are_only_suspected() {
    let report = outlives(&deadlocks(), &[], "semaphores", "suspected deadlock:");
    assert_eq!(report["deadlocks"], json!([]));
    assert_eq!(wanted(&report["suspected_deadlocks"]), ["Q", "S"]);
    let threads = &report["suspected_deadlocks"][0]["threads"];
    assert_eq!(each(&threads[0]["holds"], "name"), [&threads[1]["wants"]["name"]]);
}

#[test]
fn a_holder_that_joins_its_waiter_is_a_deadlock() {
    let (report, printed) = deadlocks().profile(&[], "joined", 3);
    let threads = list(&report["deadlocks"][0]["threads"]);
    assert_eq!(
        threads.iter().map(|it| &it["wants"]["kind"]).collect::<Vec<_>>(),
        ["thread", "mutex"]
    );
    assert_has(&printed.stderr, &format!("joins thread {}", threads[1]["tid"]));
}

#[test]
fn a_holder_that_has_exited_is_only_suspected() {
    let subject = deadlocks();
    let report = outlives(&subject, &[], "exited", "holder has exited");
    assert_eq!(wanted(&report["suspected_deadlocks"]), ["b"]);
    let held = &report["suspected_deadlocks"][0]["exited_holder"]["held"];
    assert_eq!(held["name"], "b");
}

#[test]
fn a_hang_on_the_programs_own_futex_is_suspected() {
    let report = outlives(&Subject::new("habits.c", &[]), &[], "own_deadlock", "every thread");
    assert!(wanted(&report["suspected_deadlocks"]).contains(&"word"));
}

#[test]
fn locks_that_vanished_while_held_hide_no_deadlock() {
    assert_eq!(wanted(&deadlocks().profile(&[], "vanished", 3).0["deadlocks"]), ["a", "b"]);
}

#[test]
fn a_lock_in_use_as_a_pause_button_never_ends_the_program() {
    assert_eq!(deadlocks().profile(&[], "paused", 0).0["deadlocks"], json!([]));
}

/// Lets the main thread go on once the cycle beside it has been reported.
fn goes_on(scenario: &str, status: i32) -> Value {
    let subject = deadlocks();
    let mut child = subject.command(&[], scenario).stderr(Stdio::piped()).spawn().unwrap();
    await_line(&mut child, "the program goes on");
    std::fs::write(subject.sandbox.path("go"), "").unwrap();
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(status));
    subject.report()
}

#[test]
fn a_program_finishes_beside_its_deadlocked_threads_and_then_fails() {
    let report = goes_on("outlasted", 3);
    assert_eq!(report["ending"], json!({"reason": "exit", "status": 0}));
    assert_eq!(wanted(&report["deadlocks"]), ["a", "b"]);
}

#[test]
fn a_cycle_that_a_third_thread_breaks_is_withdrawn() {
    let report = goes_on("broken", 0);
    assert_eq!(report["deadlocks"], json!([]));
    assert_eq!(wanted(&report["suspected_deadlocks"]), ["a", "b"]);
}

#[test]
fn a_program_is_ended_once_its_last_thread_is_stuck() {
    assert_eq!(goes_on("spreading", 3)["ending"]["reason"], "deadlock");
}

#[test]
fn a_wait_for_a_signal_can_go_on_only_with_a_handler() {
    let subject = deadlocks();
    assert_eq!(subject.profile(&[], "unattended", 3).0["ending"]["reason"], "deadlock");
    let mut command = subject.command(&[], "signalled");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    await_line(&mut child, "the program goes on");
    send(child.id(), Signal::SIGTERM);
    assert_eq!(child.wait_with_output().unwrap().stdout, b"done\n");
}

#[test]
fn kill_on_deadlock_does_not_wait_for_the_other_threads() {
    let report = deadlocks().profile(&["--kill-on-deadlock"], "outlasted", 3).0;
    assert_eq!(report["ending"]["reason"], "deadlock");
}

#[test]
fn a_script_goes_on_after_its_deadlocked_child() {
    let subject = deadlocks();
    let script = ["profile", "--", "sh", "-c", "./subject relock; echo status $?"];
    assert_eq!(subject.sandbox.parkline(&script).ends_with(3).stdout, "status 137\n");
}

#[test]
fn long_waits_that_can_end_are_no_deadlock() {
    let report = deadlocks().profile(&["--lock-order"], "patient", 0).0;
    for alarms in ["deadlocks", "suspected_deadlocks", "lock_order_warnings"] {
        assert_eq!(report[alarms], json!([]));
    }
}

#[test]
fn an_inversion_that_did_not_hang_is_a_warning() {
    let subject = deadlocks();
    assert!(subject.profile(&[], "inverted", 0).0["lock_order_warnings"].is_null());
    for (scenario, length) in [
        ("writers", 2),
        ("triangle", 3),
        ("guarded_at_first", 2),
        ("stack_inverted", 2),
        ("tables_inverted", 2),
        ("inverted", 2),
    ] {
        let (report, printed) = subject.profile(&["--lock-order"], scenario, 0);
        let [warning] = list(&report["lock_order_warnings"]) else { panic!("{scenario}") };
        assert_eq!((list(&warning["steps"]).len(), &report["deadlocks"]), (length, &json!([])));
        assert_has(&printed.stderr, "could deadlock");
    }
    let step = &subject.report()["lock_order_warnings"][0]["steps"][0];
    assert_eq!(step["held"]["stack"][0]["line"], subject.line("outer"));
    assert_eq!(step["took"]["stack"][0]["line"], subject.line("inner"));
}

#[test]
fn harmless_orders_raise_no_warning() {
    let subject = deadlocks();
    for scenario in
        ["guarded", "back_off", "handed_over", "readers", "reused", "stack_reused", "tables_reused"]
    {
        let report = subject.profile(&["--lock-order"], scenario, 0).0;
        assert_eq!(report["lock_order_warnings"], json!([]), "{scenario}");
    }
}
