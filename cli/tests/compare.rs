//! `parkline compare` runs both sides fairly, and never times a failure.

mod support;

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use support::{CommandExt, Sandbox, assert_has, preload};

/// Compares a shell script, in which `$side` is "glibc" or "parkline".
fn compare(sandbox: &Sandbox, options: &[&str], script: &str) -> Command {
    let side = "side=glibc; grep -q libparkline_preload /proc/$$/maps && side=parkline";
    let mut command = sandbox.parkline(&["compare"]);
    command.args(options).args(["--", "sh", "-c", &format!("{side}; {script}")]);
    command
}

#[test]
fn the_sides_take_turns_at_going_first() {
    let sandbox = Sandbox::new();
    compare(&sandbox, &["--runs", "2"], "printf '%s ' $side >> log").ends_with(0);
    assert_eq!(sandbox.read("log"), "glibc parkline parkline glibc glibc parkline ");
}

#[test]
fn other_preloads_stay_on_both_sides_and_parkline_on_one() {
    let sandbox = Sandbox::new();
    let ours = preload().display().to_string();
    let mut command = compare(&sandbox, &["--runs=2", "--warmup=0"], "echo $LD_PRELOAD >> $side");
    command.env("LD_PRELOAD", format!("libm.so.6 {ours}")).ends_with(0);
    assert_eq!(sandbox.read("glibc"), "libm.so.6\n".repeat(2));
    assert_eq!(sandbox.read("parkline"), format!("{ours}:libm.so.6\n").repeat(2));
}

#[test]
fn the_json_follows_from_its_samples_and_holds_none_of_the_programs_output() {
    let sandbox = Sandbox::new();
    let script = "echo out; echo err >&2; [ $side = parkline ] || sleep 0.2";
    let printed = compare(&sandbox, &["--runs", "3", "--json"], script).ends_with(0);
    assert_eq!(printed.stderr, "");
    let report: Value = serde_json::from_str(&printed.stdout).unwrap();
    let samples = |side: &str, field: &str| -> Vec<f64> {
        serde_json::from_value(report[side][field]["samples"].clone()).unwrap()
    };
    let [glibc, parkline] = ["glibc", "parkline"].map(|side| samples(side, "wall_seconds"));
    assert_eq!((glibc.len(), parkline.len(), &report["runs"]), (3, 3, &3.into()));
    assert!(glibc.iter().all(|wall| *wall >= 0.2));
    assert!(samples("glibc", "context_switches").iter().all(|count| *count >= 1.0));
    assert!(samples("glibc", "cpu_seconds").iter().all(|cpu| *cpu > 0.0));

    let [low, speedup, high] =
        ["speedup_low", "speedup", "speedup_high"].map(|field| report[field].as_f64().unwrap());
    let ratio = glibc.iter().product::<f64>() / parkline.iter().product::<f64>();
    assert!((speedup / ratio.cbrt() - 1.0).abs() < 1e-9 && low <= speedup && speedup <= high);
    assert_eq!(report["verdict"], if low > 1.02 { "faster" } else { "unclear" });
}

#[test]
fn the_table_shows_each_cost_and_the_verdict() {
    let sandbox = Sandbox::new();
    let printed = compare(&sandbox, &["--runs", "2", "--show-output"], "echo hi").ends_with(0);
    for part in ["Wall time", "CPU time", "Context switches", "confidence interval", "Verdict"] {
        assert_has(&printed.stdout, part);
    }
    assert_eq!(printed.stderr, "hi\n".repeat(6));
}

#[test]
fn a_failed_run_is_an_error_with_its_status_and_last_words() {
    let sandbox = Sandbox::new();
    let fail = r"seq 100000 >&2; printf 'bad\033[2J' >&2; exit 3";
    let script = format!("[ $side = glibc ] || {{ {fail}; }}");
    let printed = compare(&sandbox, &["--json"], &script).ends_with(125);
    assert_eq!(printed.stdout, "");
    assert_has(&printed.stderr, "exited with status 3 in warm-up 1 of 1 on parkline");
    assert_has(&printed.stderr, "| 100000\n  | bad\\x1b[2J\n");
    assert!(printed.stderr.lines().count() < 15);

    let script = "echo >> log; [ $(wc -l < log) -lt 6 ] || kill -KILL $$";
    let printed = compare(&sandbox, &["--runs", "2"], script).ends_with(125);
    assert_has(&printed.stderr, "was killed by SIGKILL in run 2 of 2 on parkline");
}

#[test]
fn every_run_reads_the_same_input_file() {
    let sandbox = Sandbox::new();
    let script = r#"printf 'a\nb\n' > in
        { read -r _; "$PARKLINE" compare --runs 2 -- sh -c 'cat >> log'; } < in"#;
    sandbox.shell(script).ends_with(0);
    assert_eq!(sandbox.read("log"), "b\n".repeat(6));
}

#[test]
fn an_open_pipe_is_not_waited_for_and_data_in_it_gets_a_warning() {
    let sandbox = Sandbox::new();
    let (reader, mut writer) = std::io::pipe().unwrap();
    let mut command = compare(&sandbox, &["--runs", "2"], "cat >> log");
    assert_eq!(command.stdin(reader).ends_with(0).stderr, "");
    writer.write_all(b"data").unwrap();
    assert_has(&command.ends_with(0).stderr, "< FILE");
    assert_eq!(sandbox.read("log"), "");
}

#[test]
fn a_signal_stops_the_comparison_even_if_the_program_exits_cleanly() {
    let sandbox = Sandbox::new();
    let script = "trap 'echo >> stopped; exit 0' TERM; echo ready >&2
        for _ in $(seq 2000); do sleep 0.05; done";
    let (child, _) = compare(&sandbox, &["--show-output"], script).start_until_ready();
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.signal(), output.stdout.len()), (Some(libc::SIGTERM), 0));
    assert_eq!(sandbox.read("stopped"), "\n");
}

#[test]
fn it_works_with_sigchld_ignored_and_hands_that_down() {
    let sandbox = Sandbox::new();
    let launcher = "#include <signal.h>\n#include <unistd.h>
        int main(int count, char **words) {
            int was_ignored = signal(SIGCHLD, SIG_IGN) == SIG_IGN;
            return count > 1 ? execv(words[1], words + 1) : !was_ignored;
        }";
    let mut command = sandbox.command(sandbox.compile("ignore", launcher, &[]));
    command.args([support::PARKLINE, "compare", "--runs=2", "./ignore"]).ends_with(0);
}
