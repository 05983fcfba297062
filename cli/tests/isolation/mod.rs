//! Shell scripts for `parkline sem`, each with a /dev/shm and processes of its own.

use std::io::Write;

use crate::support::{CommandExt, Sandbox};

const PRELUDE: &str = r#"
set -eux
mount -t tmpfs -o size=1m tmpfs /dev/shm
sem() { "$PARKLINE" sem "$@"; }
await() { until "$@" >/dev/null 2>&1; do sleep 0.01; done; }
listed() { sem list | grep -q -- "$1"; }
queued() { listed "^$1  *waiter $2 "; }
# Waits for the one keeper, and sets $keeper.
find_keeper() {
    await sh -c 'grep -qsx permit-keeper /proc/[0-9]*/comm'
    keeper=$(grep -slx permit-keeper /proc/[0-9]*/comm | cut -d/ -f3)
}
# as UID ARGUMENT...: `parkline sem` as a user who is also in group 5000.
as() {
    user=$1
    shift
    setpriv --reuid $user --regid $user --groups 5000 /proc/self/fd/3 sem "$@" 3<"$PARKLINE"
}
needs_users() {
    setpriv --reuid 5001 true || { echo 'skipped: there is no second user' >&2; exit 0; }
}
# ends STATUS TEXT ARGUMENT...: checks the status of `parkline sem`, and that it said TEXT.
ends() {
    wanted=$1 text=$2 status=0
    shift 2
    "$PARKLINE" sem "$@" >said 2>&1 || status=$?
    cat said >&2
    [ "$status" = "$wanted" ] && { [ -z "$text" ] || grep -qF -- "$text" said; }
}
# hold NAME N [SETUP]: starts a command that stays, and sets $wrapper and $command.
hold() {
    rm -f pid
    "$PARKLINE" sem run "$1" --permits "$2" -- bash -c "${3:-}"'
        echo $$ >pid; exec sleep 1000' >/dev/null 2>&1 &
    wrapper=$!
    await test -s pid
    command=$(cat pid)
}
"#;

/// Returns what the script printed, or `None` where namespaces are not permitted.
pub fn isolated(script: &str) -> Option<String> {
    let sandbox = Sandbox::new();
    let unshare = |script: &str| {
        let mut command = sandbox.command("unshare");
        if !nix::unistd::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        command.args(["--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-c", script]);
        command
    };
    if !unshare(PRELUDE).output().is_ok_and(|output| output.status.success()) {
        let _ = writeln!(std::io::stderr(), "skipped: mount and PID namespaces are not permitted");
        return None;
    }
    Some(unshare(&format!("{PRELUDE}{script}")).ends_with(0).stdout)
}
