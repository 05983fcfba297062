//! `parkline compare` runs both sides fairly, and never times a failure.

mod comparing;
mod support;

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use comparing::{assert_gone, compare, json};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use support::{CommandExt, Sandbox, assert_has, preload};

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
    assert_eq!(sandbox.read("parkline"), format!("libm.so.6:{ours}\n").repeat(2));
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
        { read -r _; "$PARKLINE" compare --runs 2 --no-explain -- sh -c 'cat >> log'; } < in"#;
    sandbox.shell(script).ends_with(0);
    assert_eq!(sandbox.read("log"), "b\n".repeat(6));
}

#[test]
fn piped_input_is_replayed_to_every_run() {
    let sandbox = Sandbox::new();
    let script = r#"(sleep 0.3; seq 50000; sleep 0.3; echo end) | tee sent |
        "$PARKLINE" compare --runs 2 --no-explain 'cksum >> log'; cksum < sent"#;
    let printed = sandbox.shell(script).ends_with(0);
    assert_has(&printed.stderr, "replaying 288898 bytes of piped input");
    let sum = printed.stdout.lines().last().unwrap();
    assert!(sandbox.read("log").ends_with(&format!("{sum}\n").repeat(6)));
}

#[test]
fn an_idle_pipe_is_not_waited_for_and_gets_a_warning() {
    let sandbox = Sandbox::new();
    let (reader, _writer) = std::io::pipe().unwrap();
    let printed =
        compare(&sandbox, &["--runs=2", "--json"], "cat >> log").stdin(reader).ends_with(0);
    assert_has(&printed.stderr, "has sent nothing");
    assert_has(&printed.stdout, "has sent nothing");
    assert_eq!(sandbox.read("log"), "");
}

#[test]
fn input_that_comes_after_the_first_run_starts_the_comparison_again() {
    let sandbox = Sandbox::new();
    let script = "echo \"[$(cat)]\" >> log; until [ -e sent ]; do sleep 0.02; done";
    let mut command = compare(&sandbox, &["--runs=2", "--json"], script);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    comparing::await_file(&sandbox, "log");
    child.stdin.take().unwrap().write_all(b"late").unwrap();
    std::fs::write(sandbox.path("sent"), "").unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    assert!(!String::from_utf8_lossy(&output.stdout).contains("sent nothing"));
    assert_eq!(sandbox.read("log"), "[]\n".to_owned() + &"[late]\n".repeat(6));
}

#[test]
fn input_that_does_not_end_is_refused_before_any_run() {
    let sandbox = Sandbox::new();
    let endless = std::fs::File::open("/dev/zero").unwrap();
    let mut command = compare(&sandbox, &[], "touch ran");
    assert_has(&command.stdin(endless).ends_with(125).stderr, "over 256 MiB");
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"data").unwrap();
    assert_has(&command.stdin(reader).ends_with(125).stderr, "sent 4 bytes and then nothing");
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn one_word_that_names_no_file_is_a_line_for_the_shell() {
    let sandbox = Sandbox::new();
    let compare = |word| sandbox.parkline(&["compare", "-r2", "-w0", "--no-explain", word]);
    compare("echo a|tr a b>>log").ends_with(0);
    assert_eq!(sandbox.read("log"), "b\n".repeat(4));
    sandbox.executable("a b", "#!/bin/sh\necho file > log\n");
    compare("./a b").ends_with(0);
    assert_eq!(sandbox.read("log"), "file\n");
    sandbox.probe("static", &["-static"]);
    assert_has(&compare("./static --flag > out").ends_with(125).stderr, "statically linked");
}

#[test]
fn the_preparation_comes_before_each_run_on_glibc_and_must_succeed() {
    let sandbox = Sandbox::new();
    let options = ["-r2", "-w0", "--prepare", "printf '[%s]' $LD_PRELOAD >> log"];
    compare(&sandbox, &options, "printf $side >> log").ends_with(0);
    assert_eq!(sandbox.read("log"), "[]glibc[]parkline[]parkline[]glibc");
    let printed = compare(&sandbox, &["-i", "-p", "echo why; exit 4"], "true").ends_with(125);
    assert_has(&printed.stderr, "the --prepare command exited with status 4 in warm-up 1");
    assert_has(&printed.stderr, "| why\n");
}

#[test]
fn ignored_failures_are_counted_and_told() {
    let sandbox = Sandbox::new();
    let report = json(compare(&sandbox, &["-r2", "-i", "--json"], "[ $side = glibc ]"));
    assert_eq!([&report["glibc"]["failures"], &report["parkline"]["failures"]], [0, 2]);
    assert_has(&report["warnings"].to_string(), "2 of 2 runs on parkline failed");
}

#[test]
fn a_timeout_ends_everything_that_the_run_started() {
    let sandbox = Sandbox::new();
    let script = "(setsid sleep 100 & echo $! >> pids); trap '' TERM
        sleep 100 & echo $! $$ >> pids; wait";
    let printed = compare(&sandbox, &["-i", "--timeout=3"], script).ends_with(125);
    assert_has(&printed.stderr, "ran past the --timeout of 3s in warm-up 1 of 1 on glibc");
    assert_gone(&sandbox, "pids");
}

#[test]
fn the_metric_decides_the_verdict_in_its_direction() {
    let sandbox = Sandbox::new();
    let script = "echo rate 1; [ $side = glibc ] && echo rate 1,000 || echo rate 2,000";
    for (better, verdict, speedup) in [("higher", "faster", 2.0), ("lower", "slower", 0.5)] {
        let options = ["-r2", "--json", r"--metric=rate (\S+)", "--better", better];
        let report = json(compare(&sandbox, &options, script));
        assert_eq!(report["verdict"], verdict);
        assert!((report["speedup"].as_f64().unwrap() - speedup).abs() < 1e-9);
        assert_eq!(report["parkline"]["metric"]["median"], 2000.0);
    }
    assert_has(&compare(&sandbox, &["--metric=.+"], "echo 5").ends_with(125).stderr, "--better");
    let timed = json(compare(&sandbox, &["-r2", "--json", r"--metric=(\d+) ms"], "echo 5 ms"));
    assert_eq!(timed["metric"]["better"], "lower");
    let printed = compare(&sandbox, &["--metric=other"], script).ends_with(125);
    assert_has(&printed.stderr, "printed nothing that --metric matches");
    assert_has(&printed.stderr, "| rate 1,000");
    assert_has(&compare(&sandbox, &["--metric=("], script).ends_with(125).stderr, "--metric");
}

#[test]
fn runs_go_on_until_the_interval_is_narrow_or_the_budget_ends() {
    let sandbox = Sandbox::new();
    let report =
        json(compare(&sandbox, &["--json", "--metric=.+", "--better=higher"], "echo 5 >&2"));
    assert_eq!([&report["stopped_by"], &report["verdict"]], ["narrow", "unclear"]);
    assert_eq!((&report["runs"], &report["negligible"]), (&10.into(), &true.into()));

    // Whichever side goes first gets the larger figure.
    let script = "echo >> log; echo $((100 + 10 * ($(wc -l < log) % 2)))";
    let report = json(compare(
        &sandbox,
        &["--json", "--metric=.+", "--better=higher", "--budget=0"],
        script,
    ));
    assert_eq!((&report["runs"], &report["stopped_by"]), (&10.into(), &"budget".into()));
    assert_eq!(report["negligible"], false);
    let script = script.replace("+ 10", "+ 4");
    let report = json(compare(
        &sandbox,
        &["--json", "--metric=.+", "--better=higher", "--budget=1h"],
        &script,
    ));
    assert_eq!((&report["runs"], &report["negligible"]), (&22.into(), &true.into()));
}

#[test]
fn an_outlier_gets_a_warning_and_leaves_the_median_alone() {
    let sandbox = Sandbox::new();
    let script = "echo >> $side; [ $side$(wc -l < $side) = parkline3 ] && echo 900 || echo 100";
    let report =
        json(compare(&sandbox, &["-r6", "--json", "--metric=.+", "--better=higher"], script));
    assert_eq!(report["parkline"]["metric"]["median"], 100.0);
    assert_has(&report["warnings"].to_string(), "outliers in 1 of 6 runs on parkline");
    assert!(!report["warnings"].to_string().contains("glibc"));
}

#[test]
fn different_output_fails_with_the_first_line_that_differs() {
    let sandbox = Sandbox::new();
    let same = |script| compare(&sandbox, &["-r2", "--same-output"], script);
    same("seq 30000; echo $side >&2").ends_with(0);
    let printed = same("seq 30000; echo on $side").ends_with(125);
    assert_has(&printed.stderr, "at line 30001:\n  first | on glibc\n  then  | on parkline\n");
    assert_has(&same("[ $side = parkline ] || echo a").ends_with(125).stderr, "| (the end)");
    let drifts = "echo >> log; [ $(wc -l < log) -lt 4 ] || echo more";
    assert_has(&same(drifts).ends_with(125).stderr, "varies on glibc alone");
}

#[test]
fn the_exported_json_is_the_printed_one() {
    let sandbox = Sandbox::new();
    let words = ["compare", "-r2", "--no-explain", "--json", "--export-json=out.json", "true"];
    assert_eq!(sandbox.parkline(&words).ends_with(0).stdout, sandbox.read("out.json"));
}

#[test]
fn the_markdown_has_the_table_and_keeps_the_command_as_text() {
    let sandbox = Sandbox::new();
    let compare = |file| {
        let options =
            ["-r2", "--no-explain", "--metric=^7", "--better=higher", "--export-markdown", file];
        let mut command = sandbox.parkline(&["compare"]);
        command.args(options).arg("echo `echo 7` | tee ran # <b>");
        command
    };
    assert_has(&compare("no/out.md").ends_with(125).stderr, "cannot write no/out.md");
    assert!(!sandbox.path("ran").exists());
    assert_has(&compare("out.md").ends_with(0).stdout, "no difference that matters");
    let page = sandbox.read("out.md");
    assert!(page.starts_with("`` echo `echo 7` | tee ran # <b> ``\n"), "{page}");
    assert_has(&page, "| Metric | 7.000 ± 0.000 | 7.000 | 7.000 ± 0.000 | 7.000 |\n");
    assert_has(&page, "- Verdict: **no difference that matters**");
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
