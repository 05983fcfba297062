//! A program that is out of reach runs with a warning, and is never compared.

mod support;

use std::fs;
use std::os::unix::process::CommandExt as _;

use support::{CommandExt, LIBRARY, PARKLINE, Sandbox, assert_has, preload};

#[track_caller]
fn assert_refused(sandbox: &Sandbox, program: &str, why: &str) {
    let printed = sandbox.parkline(&["compare", program]).ends_with(125);
    assert_has(&printed.stderr, why);
    assert_eq!(printed.stdout, "");
}

#[track_caller]
fn assert_runs_plain(sandbox: &Sandbox, program: &str, why: &str) {
    let printed = sandbox.parkline(&["run", program]).ends_with(0);
    assert_has(&printed.stderr, why);
    assert_eq!(printed.stderr.lines().count(), 1, "{}", printed.stderr);
    assert_eq!(printed.stdout, "plain\n");
    assert_refused(sandbox, program, why);
}

#[test]
fn static_programs_are_seen_directly_and_behind_scripts() {
    let sandbox = Sandbox::new();
    sandbox.probe("static", &["-static"]);
    sandbox.probe("static-pie", &["-fPIE", "-static-pie"]);
    sandbox.executable("script", "#! ./static -x\n");
    sandbox.executable("nested", "#!./script\n");
    sandbox.executable("by-env", "#!/usr/bin/env -S A=b ./static\n");
    for program in ["./static", "./static-pie", "./script", "./nested", "./by-env"] {
        assert_runs_plain(&sandbox, program, "is statically linked");
    }
    let printed = sandbox.parkline(&["run", "static"]).env("PATH", sandbox.path("")).ends_with(0);
    assert_has(&printed.stderr, "is statically linked");
}

#[test]
fn the_loader_run_directly_is_not_taken_for_a_static_program() {
    let sandbox = Sandbox::new();
    sandbox.probe("probe", &["-no-pie"]);
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    let printed = sandbox.parkline(&["run", loader, "./probe"]).ends_with(0);
    assert_eq!((&*printed.stdout, &*printed.stderr), ("parkline\n", ""));
}

#[test]
fn other_libcs_and_architectures_are_refused() {
    let sandbox = Sandbox::new();
    let musl = sandbox.probe("musl", &["-Wl,--dynamic-linker=/lib/ld-musl-x86_64.so.1"]);
    assert_refused(&sandbox, "./musl", "built for musl");
    let (class, machine) = (4, 18);
    for (offset, value, why) in [(class, 1, "32-bit"), (machine, 243, "another architecture")] {
        let mut bytes = fs::read(&musl).unwrap();
        bytes[offset] = value;
        sandbox.executable("foreign", bytes);
        assert_refused(&sandbox, "./foreign", why);
    }
}

#[test]
fn a_sanitizer_stays_first() {
    let sandbox = Sandbox::new();
    // Only the name matters, and the real runtimes may not be installed.
    let runtime = sandbox.compile("libasan.so.8", "int runtime;", &["-shared", "-fPIC"]);
    sandbox.probe("linked", &["-Wl,--no-as-needed", runtime.to_str().unwrap()]);
    assert_runs_plain(&sandbox, "./linked", "built with a sanitizer");
    sandbox.probe("inside", &["-rdynamic", "-Wl,--defsym=__tsan_init=main"]);
    assert_runs_plain(&sandbox, "./inside", "built with a sanitizer");
    sandbox.probe("own", &["-rdynamic", "-Wl,--defsym=pthread_mutex_lock=main"]);
    assert_runs_plain(&sandbox, "./own", "its own pthread locks");

    let mut command = sandbox.parkline(&["run", "printenv", "LD_PRELOAD"]);
    let printed = command.env("LD_PRELOAD", &runtime).ends_with(0);
    assert_has(&printed.stderr, "sanitizer from LD_PRELOAD");
    assert_eq!(printed.stdout.trim_end(), runtime.to_str().unwrap());
}

/// Only root can set up the cases that change privileges; other users check the rest.
#[test]
fn privileges_are_reported_exactly_when_the_loader_minds_them() {
    const NOBODY: u32 = 65534;
    let sandbox = Sandbox::new();
    sandbox.probe("probe", &[]);
    let (parkline, library) =
        (sandbox.install(PARKLINE, "pl"), sandbox.install(preload(), LIBRARY));
    let is_root = nix::unistd::geteuid().is_root();
    for (setup, user) in [
        ("chmod u+s,g+s it", None),
        ("chown 65534 it && chmod u+s it", None),
        ("chgrp 65534 it && chmod g+s it", None),
        ("chgrp 65534 it && chmod g+s,g-x it", None),
        ("chown 65534 it && chmod u+s it", Some(NOBODY)),
        ("setcap cap_net_bind_service+p it", None),
        ("setcap cap_net_bind_service+p it", Some(NOBODY)),
        ("setcap cap_net_bind_service+i it", Some(NOBODY)),
    ] {
        let script = format!("chmod 755 . && rm -f it && cp probe it && chmod 755 it && {setup}");
        if !sandbox.shell(&script).output().unwrap().status.success() || user.is_some() && !is_root
        {
            continue;
        }
        let mut command = sandbox.command(&parkline);
        if let Some(user) = user {
            command.uid(user).gid(user);
        }
        let printed = command.args(["run", "./it"]).env("PARKLINE_PRELOAD", &library).ends_with(0);
        let is_warned = printed.stderr.contains("the loader ignores the preload");
        let expected = if is_warned { "plain secure\n" } else { "parkline\n" };
        assert_eq!(printed.stdout, expected, "{setup} as {user:?}");
    }
}

#[test]
fn damaged_programs_and_endless_scripts_are_left_to_the_kernel() {
    let sandbox = Sandbox::new();
    let whole = fs::read(sandbox.probe("probe", &[])).unwrap();
    for length in [4, 20, 64, 200, 1000] {
        sandbox.executable("short", &whole[..length]);
        let by_env = sandbox.command("env").arg("./short").output().unwrap().status;
        assert_eq!(sandbox.parkline(&["run", "./short"]).output().unwrap().status, by_env);
    }
    sandbox.executable("loop", "#!./loop\n");
    sandbox.parkline(&["run", "./loop"]).ends_with(126);
}
