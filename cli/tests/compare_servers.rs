//! `parkline compare --server` changes only the server's locks, and never leaves it running.

mod comparing;
mod support;

use std::os::unix::process::{CommandExt as _, ExitStatusExt};
use std::process::Command;
use std::time::Duration;

use comparing::{SIDE, any_runs, assert_gone, await_file, compare, json};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use support::{CommandExt, Sandbox, assert_has};

/// Becomes ready, and waits to be stopped.
const IDLE: &str = "sleep 100 & echo $! $$ >> pids; touch up; wait";

fn serve(sandbox: &Sandbox, options: &[&str], server: &str, load: &str) -> Command {
    let server = format!("{SIDE}; {server}");
    let fixed = ["-r2", "-w0", "--prepare=rm -f up", "--ready=test -e up", "--server", &server];
    compare(sandbox, &[&fixed, options].concat(), load)
}

#[test]
fn the_server_takes_each_side_in_turn_and_the_load_stays_on_glibc() {
    let sandbox = Sandbox::new();
    let server = format!("trap 'echo stop >> log; exit' TERM; printf \"$side \" >> log; {IDLE}");
    serve(&sandbox, &[], &server, "test -e up && printf \"$side \" >> log").ends_with(0);
    let expected =
        ["glibc", "parkline", "parkline", "glibc"].map(|it| format!("{it} glibc stop\n"));
    assert_eq!(sandbox.read("log"), expected.concat());
    assert_gone(&sandbox, "pids");
}

#[test]
fn the_servers_costs_are_those_since_it_was_ready_even_if_it_daemonizes() {
    let sandbox = Sandbox::new();
    let source = r#"#include <stdio.h>
        #include <time.h>
        #include <unistd.h>
        static void burn(int ms) { for (clock_t end = clock() + ms * 1000; clock() < end;) {} }
        int main(void) {
            if (daemon(1, 1)) return 1;
            FILE *pids = fopen("pids", "a");
            fprintf(pids, "%d\n", getpid()), fclose(pids);
            burn(200);
            fclose(fopen("up", "w"));
            while (unlink("request")) usleep(5000);
            burn(50);
            for (int i = 0; i < 20; i++) usleep(1000);
            fclose(fopen("answer", "w"));
            pause();
        }"#;
    sandbox.compile("daemon", source, &[]);
    let load = "touch request; until rm answer; do sleep 0.02; done";
    let report = json(serve(&sandbox, &["--json"], "./daemon", load));
    for side in ["glibc", "parkline"] {
        let cpu = report[side]["server_cpu_seconds"]["mean"].as_f64().unwrap();
        assert!((0.04..0.2).contains(&cpu), "{cpu}");
        assert!(report[side]["server_context_switches"]["mean"].as_f64().unwrap() >= 15.0);
    }
    assert_gone(&sandbox, "pids");
}

#[test]
fn a_server_that_dies_is_an_error_with_its_output() {
    let sandbox = Sandbox::new();
    let printed = serve(&sandbox, &[], "echo port in use; exit 2", "touch ran").ends_with(125);
    assert_has(
        &printed.stderr,
        "the server exited with status 2 before it was ready in run 1 of 2",
    );
    assert_has(&printed.stderr, "| port in use");
    assert!(!sandbox.path("ran").exists());

    let server = "touch up; until [ -e loaded ]; do sleep 0.02; done; echo oops >&2; kill -KILL $$";
    let load = "echo $$ >> pids; touch loaded; exec sleep 1000";
    let printed = serve(&sandbox, &["-i"], server, load).ends_with(125);
    assert_has(&printed.stderr, "the server was killed by SIGKILL in run 1 of 2 on glibc");
    assert_has(&printed.stderr, "| oops");
    assert_gone(&sandbox, "pids");

    let server = format!("ulimit -c 0; [ $side = glibc ] || trap 'kill -ABRT $$' TERM; {IDLE}");
    let printed = serve(&sandbox, &[], &server, "true").ends_with(125);
    assert_has(&printed.stderr, "the server was killed by SIGABRT in run 1 of 2 on parkline");
}

#[test]
fn a_server_that_never_gets_ready_is_an_error_and_is_stopped() {
    for ready in ["echo refused; false", "echo refused; echo $$ >> pids; exec sleep 1000"] {
        let sandbox = Sandbox::new();
        let server = format!("echo starting; {IDLE}");
        let options = ["--timeout=2", "--server", &server, "--ready", ready];
        let printed = compare(&sandbox, &options, "true").ends_with(125);
        for part in ["the server was not ready within 2s", "| refused", "| starting"] {
            assert_has(&printed.stderr, part);
        }
        assert_gone(&sandbox, "pids");
    }
}

#[test]
fn a_failed_load_stops_even_a_server_that_ignores_sigterm() {
    let sandbox = Sandbox::new();
    let server = format!("trap '' TERM; echo serving; {IDLE}");
    let printed = serve(&sandbox, &[], &server, "exit 3").ends_with(125);
    assert_has(&printed.stderr, "exited with status 3");
    assert_has(&printed.stderr, "| serving");
    assert_gone(&sandbox, "pids");
}

#[test]
fn a_signal_stops_the_server_before_parkline_dies_of_it() {
    for ready in ["true", "false"] {
        let sandbox = Sandbox::new();
        let mut command = compare(&sandbox, &["--server", IDLE, "--ready", ready], "sleep 1000");
        let mut child = command.spawn().unwrap();
        await_file(&sandbox, "up");
        kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
        assert_gone(&sandbox, "pids");
    }
}

#[test]
fn the_server_stops_even_if_parklines_whole_group_is_killed() {
    let sandbox = Sandbox::new();
    let mut command = serve(&sandbox, &[], IDLE, "touch loaded; sleep 100");
    let mut child = command.process_group(0).spawn().unwrap();
    await_file(&sandbox, "loaded");
    killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL).unwrap();
    child.wait().unwrap();
    for _ in 0..3000 {
        if any_runs(&sandbox, "pids") {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    assert_gone(&sandbox, "pids");
}

#[test]
fn the_server_must_be_within_reach_and_the_load_need_not() {
    let sandbox = Sandbox::new();
    sandbox.probe("static", &["-static"]);
    let compare = |server| {
        sandbox.parkline(&["compare", "-r2", "--no-explain", "--server", server, "./static"])
    };
    assert_has(&compare("exec ./static -x").ends_with(125).stderr, "statically linked");
    assert_has(&compare("sleep 100").ends_with(0).stdout, "Server CPU time");
}
