//! The command finds its preload, and names it in a way that the loader can use.

mod support;

use std::fs;
use std::process::{Command, Stdio};

use support::{CommandExt, LIBRARY, PARKLINE, Sandbox, assert_has, preload};

/// Runs a program on a preload whose path the loader cannot take.
fn from_awkward_folder(sandbox: &Sandbox) -> Command {
    let mut command = sandbox.parkline(&["run", "printenv", "LD_PRELOAD"]);
    command.env("PARKLINE_PRELOAD", sandbox.install(preload(), "a b/lib.so"));
    command
}

#[test]
fn it_is_found_beside_the_command_and_in_its_prefix() {
    let sandbox = Sandbox::new();
    sandbox.install(PARKLINE, "prefix/bin/parkline");
    sandbox.shell("ln -s prefix/bin/parkline link").ends_with(0);
    let mut command = sandbox.command(sandbox.path("link"));
    command.args(["run", "printenv", "LD_PRELOAD"]).env_remove("PARKLINE_PRELOAD");
    let multiarch = format!("lib/{}-linux-gnu/parkline", std::env::consts::ARCH);
    for folder in ["bin", "lib", "lib64", "lib/parkline", &multiarch] {
        let library = sandbox.install(preload(), &format!("prefix/{folder}/{LIBRARY}"));
        assert_eq!(command.ends_with(0).stdout.trim_end(), library.to_str().unwrap());
        fs::remove_file(library).unwrap();
    }
    if fs::metadata(concat!(env!("OUT_DIR"), "/embedded-preload")).unwrap().len() == 0 {
        assert_has(&command.ends_with(125).stderr, "set PARKLINE_PRELOAD");
    } else {
        let unpacked = command.ends_with(0);
        assert_has(&unpacked.stdout, "/.cache/parkline/");
        assert_eq!(unpacked.stderr, "");
    }
}

#[test]
fn a_bad_override_is_an_error_and_never_a_run_on_glibc() {
    let sandbox = Sandbox::new();
    sandbox.executable("text", "hello");
    sandbox.executable("truncated", &fs::read(preload()).unwrap()[..2000]);
    sandbox.probe("program", &["-fPIE", "-pie"]);
    for path in ["missing", ".", "text", "truncated", "program"] {
        let printed =
            sandbox.parkline(&["run", "true"]).env("PARKLINE_PRELOAD", path).ends_with(125);
        assert_has(&printed.stderr, "PARKLINE_PRELOAD");
    }
}

#[test]
fn a_path_with_a_space_a_colon_or_a_dollar_still_loads() {
    let sandbox = Sandbox::new();
    sandbox.probe("probe", &[]);
    for folder in ["a b", "a:b", "$LIB"] {
        let library = sandbox.install(preload(), &format!("{folder}/{LIBRARY}"));
        let mut command = sandbox.parkline(&["run", "./probe"]);
        command.env("PARKLINE_PRELOAD", library).env("HOME", sandbox.path(folder));
        let printed = command.ends_with(0);
        assert_eq!((&*printed.stdout, &*printed.stderr), ("parkline\n", ""));
    }
}

#[test]
fn racing_first_runs_share_one_whole_copy_and_a_damaged_one_is_replaced() {
    let sandbox = Sandbox::new();
    let mut command = from_awkward_folder(&sandbox);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let racers: Vec<_> = (0..8).map(|_| command.spawn().unwrap()).collect();
    let outputs: Vec<_> = racers.into_iter().map(|it| it.wait_with_output().unwrap()).collect();
    let copy = command.ends_with(0).stdout;
    assert!(outputs.iter().all(|it| it.stdout == copy.as_bytes() && it.stderr.is_empty()));

    fs::write(copy.trim_end(), "damaged").unwrap();
    assert_eq!(command.ends_with(0).stdout, copy);
    assert!(fs::read(copy.trim_end()).unwrap() == fs::read(preload()).unwrap());
}

#[test]
fn a_cache_that_others_can_write_is_not_used() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p .cache/parkline; chmod 777 .cache/parkline; touch file").ends_with(0);
    let mut command = from_awkward_folder(&sandbox);
    assert!(!command.ends_with(0).stdout.contains(".cache"));
    let printed = command.env("TMPDIR", sandbox.path("file")).ends_with(125);
    assert_has(&printed.stderr, "other users can write to");
    assert_has(&printed.stderr, "Set XDG_CACHE_HOME");
}
