//! `parkline compare` says why, from one more run that is recorded.

mod comparing;
mod support;

use comparing::json;
use serde_json::Value;
use support::{CommandExt, Sandbox, assert_has};

/// Three threads hold a lock in turn, and sleep while they do. With an argument, it is their own.
const TURNS: &str = r#"
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>
pthread_mutex_t ledger = PTHREAD_MUTEX_INITIALIZER;
int word;
static void *work(void *is_own) {
    for (int i = 0; i < 5; i++) {
        if (!is_own) pthread_mutex_lock(&ledger);
        else while (__atomic_exchange_n(&word, 2, __ATOMIC_ACQUIRE))
            syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 2, 0);
        usleep(10000);
        if (!is_own) pthread_mutex_unlock(&ledger);
        else __atomic_store_n(&word, 0, __ATOMIC_RELEASE), syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1);
    }
    return 0;
}
int main(int count, char **words) {
    pthread_t threads[3];
    for (int i = 0; i < 3; i++) pthread_create(&threads[i], 0, work, count > 1 ? words : 0);
    for (int i = 0; i < 3; i++) pthread_join(threads[i], 0);
}"#;

/// Two threads pass a turn back and forth. With an argument, one waits for the other's hold on stdout.
const HAND_OFFS: &str = r#"
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <unistd.h>
sem_t ping, pong;
static void *answer(void *unused) {
    puts("");
    for (;;) sem_wait(&ping), sem_post(&pong);
}
int main(int count, char **words) {
    pthread_t thread;
    if (count > 1) flockfile(stdout);
    pthread_create(&thread, 0, answer, 0);
    if (count > 1) usleep(600000);
    else for (int i = 0; i < 5000; i++) sem_post(&ping), sem_wait(&pong);
    _exit(0);
}"#;

#[track_caller]
fn reason(sandbox: &Sandbox, words: &[&str], kind: &str) -> Value {
    let report = json(sandbox.parkline(&[&["compare", "-r2", "-w0", "--json"], words].concat()));
    assert_eq!(report["reason"]["kind"], kind, "{} {}", report["reason"], report["warnings"]);
    report["reason"].clone()
}

#[test]
fn long_holds_hand_offs_libcs_locks_and_a_lost_preload_are_told_apart() {
    let sandbox = Sandbox::new();
    sandbox.compile("turns", TURNS, &["-pthread"]);
    assert_has(&reason(&sandbox, &["./turns"], "long_holds")["text"].to_string(), "mutex ledger");
    assert_has(
        &reason(&sandbox, &["./turns", "own"], "long_holds")["text"].to_string(),
        "futex word",
    );
    sandbox.compile("hand-offs", HAND_OFFS, &["-pthread"]);
    reason(&sandbox, &["./hand-offs"], "posix_locks");
    let stdio = reason(&sandbox, &["./hand-offs", "stdio"], "out_of_reach");
    assert_has(&stdio["text"].to_string(), "stdio");
    let lost = reason(&sandbox, &["env", "-i", "./turns"], "lost_preload");
    assert_has(&lost["text"].to_string(), "did not reach turns");
}

#[test]
fn it_is_the_server_that_is_recorded_and_not_its_load() {
    let sandbox = Sandbox::new();
    sandbox.compile("turns", TURNS, &["-pthread"]);
    // What the server does while it stops is not part of the load.
    sandbox.shell("mkfifo requests").ends_with(0);
    let server = "--server=trap './turns; exit' TERM; : > up; read _ < requests";
    let idle = reason(&sandbox, &[server, "--ready=rm up", "./turns"], "hardly_waits");
    assert_has(&idle["text"].to_string(), "The server hardly waits");
    let server = "--server=./turns; touch done; sleep 100";
    reason(&sandbox, &[server, "until rm done; do sleep 0.05; done"], "long_holds");
}

#[test]
fn short_processes_are_counted() {
    let sandbox = Sandbox::new();
    let script = "for _ in $(seq 30); do /bin/true; done";
    let report = json(sandbox.parkline(&["compare", "-r2", "-w0", "--json", script]));
    assert!(report["reason"]["recorded"]["processes"].as_u64().unwrap() >= 30);
}

#[test]
fn the_recorded_run_is_untimed_and_its_failure_loses_no_result() {
    let sandbox = Sandbox::new();
    let script = "echo >> log; [ $(wc -l < log) -le 4 ]";
    let printed = sandbox.parkline(&["compare", "-r2", "-w0", script]).ends_with(0);
    assert_eq!(sandbox.read("log").len(), 5);
    assert_has(&printed.stdout, "of 2 runs on each side");
    assert_has(&printed.stdout, "The recorded run gave no reason");
    assert_has(
        &sandbox.parkline(&["compare", "-r2", "-w0", "sleep 0.1"]).ends_with(0).stdout,
        "Why:",
    );
}
