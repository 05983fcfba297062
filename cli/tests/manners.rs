//! The command behaves as a shell user expects.

mod support;

use std::os::unix::process::ExitStatusExt;

use support::{CommandExt, Sandbox, assert_has};

#[test]
fn help_has_examples_and_the_version_is_the_packages() {
    let sandbox = Sandbox::new();
    for arguments in [&["--help"][..], &["run", "--help"], &["compare", "-h"]] {
        assert_has(&sandbox.parkline(arguments).ends_with(0).stdout, "Examples:\n  parkline ");
    }
    let version = sandbox.parkline(&["--version"]).ends_with(0).stdout;
    assert_eq!(version, concat!("parkline ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn usage_errors_exit_125() {
    let sandbox = Sandbox::new();
    for line in ["", "walk", "run", "run --", "run --oops true", "compare --runs 1 true"] {
        let printed = sandbox.parkline(&[]).args(line.split_whitespace()).ends_with(125);
        assert_eq!(printed.stdout, "");
        assert_has(&printed.stderr, "--help");
    }
}

#[test]
fn a_program_that_cannot_start_exits_126_or_127_with_advice() {
    let sandbox = Sandbox::new();
    sandbox.executable("orphan", "#!/no/such/shell\n");
    for subcommand in ["run", "compare"] {
        for (program, code, advice) in [
            ("no-such-program", 127, "not in PATH"),
            ("", 127, "not in PATH"),
            ("orphan", 127, "write ./orphan"),
            ("./orphan", 127, "interpreter is missing"),
            ("./\x1b[2J", 127, r"./\x1b[2J"),
            ("./contents", 126, "chmod +x"),
            ("/", 126, "folder"),
        ] {
            assert_has(&sandbox.parkline(&[subcommand, program]).ends_with(code).stderr, advice);
        }
    }
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let sandbox = Sandbox::new();
    for line in ["--help", "completions bash", "compare --runs=2 true", "compare --json -r2 true"] {
        let mut command = sandbox.parkline(&[]);
        let writer = std::io::pipe().unwrap().1;
        // Another test's forked child may hold the reading end for a moment.
        while std::io::Write::write(&mut &writer, b"x").is_ok() {}
        let output = command.args(line.split(' ')).stdout(writer).output().unwrap();
        assert_eq!(
            (output.status.signal(), output.stderr),
            (Some(libc::SIGPIPE), vec![]),
            "{line}"
        );
    }
}

#[test]
fn a_full_disk_is_an_error() {
    let sandbox = Sandbox::new();
    let printed = sandbox.shell(r#""$PARKLINE" compare --runs=2 true >/dev/full"#).ends_with(125);
    assert_has(&printed.stderr, "No space left");
}

#[test]
fn colour_and_progress_appear_only_on_a_terminal() {
    const BOLD: &str = "\x1b[1m";
    let sandbox = Sandbox::new();
    let compare = || sandbox.parkline(&["compare", "--runs=2", "true"]);
    let piped = compare().ends_with(0);
    assert!(!piped.stdout.contains('\x1b') && piped.stderr.is_empty());

    let shown = compare().on_terminal();
    assert_has(&shown, BOLD);
    assert_has(&shown, "warm-up 1 of 1 on glibc");
    assert!(!compare().env("NO_COLOR", "1").on_terminal().contains(BOLD));
    assert!(!compare().env("TERM", "dumb").on_terminal().contains('\x1b'));
}

#[test]
fn completions_and_man_pages_cover_the_visible_subcommands() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        let script = sandbox.parkline(&["completions", shell]).ends_with(0).stdout;
        assert_has(&script, "show-output");
        assert!(!script.contains("man-pages"));
    }
    sandbox.parkline(&["man-pages", "man1"]).ends_with(0);
    assert_has(&sandbox.read("man1/parkline.1"), ".SH EXIT STATUS");
    for name in ["run", "compare", "profile", "sem"] {
        assert_has(&sandbox.read(&format!("man1/parkline-{name}.1")), ".SH SYNOPSIS");
    }
}
