//! `parkline run` is the program, on parkline.

mod support;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;

use support::{CommandExt, Sandbox, assert_has, preload};

#[test]
fn the_program_and_its_children_run_on_parkline_silently() {
    let sandbox = Sandbox::new();
    sandbox.probe("probe", &[]);
    for command in [&["run", "--", "./probe"][..], &["run", "sh", "-c", "cd /; ~/probe"]] {
        let printed = sandbox.parkline(command).ends_with(0);
        assert_eq!((&*printed.stdout, &*printed.stderr), ("parkline\n", ""));
    }
    let printed = sandbox.parkline(&["run", "./probe"]).env("PARKLINE_VERBOSE", "1").ends_with(0);
    assert_has(&printed.stderr, "loaded into probe");
}

#[test]
fn the_process_id_status_and_fatal_signal_are_the_programs() {
    let sandbox = Sandbox::new();
    sandbox.parkline(&["run", "sh", "-c", "exit 42"]).ends_with(42);
    let (mut child, id) =
        sandbox.parkline(&["run", "sh", "-c", "echo $$ >&2; kill -TERM $$"]).start_until_ready();
    assert_eq!(id, child.id().to_string());
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
}

#[test]
fn arguments_arrive_byte_for_byte() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.parkline(&["run", "printf", "%s|", "--help", "--", "", "a b"]);
    let output = command.arg(OsStr::from_bytes(b"\xff")).output().unwrap();
    assert_eq!(output.stdout, b"--help|--||a b|\xff|");
    let printed = sandbox.parkline(&["run", "cat", "/proc/self/cmdline"]).ends_with(0);
    assert_eq!(printed.stdout, "cat\0/proc/self/cmdline\0");
    assert_eq!(sandbox.parkline(&["run", "echo", "--", "-h"]).ends_with(0).stdout, "-- -h\n");
}

#[test]
fn the_program_inherits_signal_dispositions_and_closed_descriptors() {
    let sandbox = Sandbox::new();
    for setup in ["", "trap '' PIPE HUP;", "exec <&-;"] {
        for show in ["grep -E ^Sig(Ign|Blk) /proc/self/status", "ls /proc/self/fd/0"] {
            let through = |launcher: &str| {
                let script = format!("{setup} {launcher} $0 2>&1 || echo failed");
                sandbox.shell(&script).arg(show).ends_with(0).stdout
            };
            assert_eq!(through(r#""$PARKLINE" run"#), through("env"), "{setup}");
        }
    }
}

#[test]
fn an_existing_preload_is_kept_and_parkline_is_named_once() {
    let sandbox = Sandbox::new();
    let mut nested = sandbox.shell(r#""$PARKLINE" run "$PARKLINE" run printenv LD_PRELOAD"#);
    let printed = nested.env("LD_PRELOAD", "libm.so.6 libdl.so.2").ends_with(0);
    assert_eq!(printed.stdout, format!("libm.so.6:libdl.so.2:{}\n", preload().display()));
}

#[test]
fn path_is_searched_as_env_searches_it() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p a/tool b; touch b/tool").ends_with(0);
    sandbox.executable("c/tool", "echo no shebang");
    let printed = sandbox.parkline(&["run", "tool"]).env("PATH", "a:b:c").ends_with(0);
    assert_eq!(printed.stdout, "no shebang\n");
    sandbox.parkline(&["run", "tool"]).env("PATH", "b").ends_with(126);
}
