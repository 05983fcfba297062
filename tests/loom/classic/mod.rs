//! The classical toolbox.

mod atomic;
mod fifo_condvar;
mod gate;
mod monitor;
mod rcu;
mod rcu_callbacks;
mod rcu_slot;
mod ring;
mod teaching;

use std::env;
use std::process::Command;
use std::rc::Rc;

use parkline::sys::model::{Thread, spawn};

/// Runs `body` on another thread, with its own handle on `shared`.
fn beside<S: 'static, R: 'static>(
    shared: &Rc<S>,
    body: impl FnOnce(&S) -> R + 'static,
) -> Thread<R> {
    let shared = shared.clone();
    spawn(move || body(&shared))
}

/// Passes if `model` fails with `fault`. A failing model may abort, so it gets its own process.
fn finds(fault: &str, model: impl FnOnce()) {
    const INNER: &str = "PARKLINE_FAILING_MODEL";
    if env::var_os(INNER).is_some() {
        // SAFETY: only turns off core dumps.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
        return model();
    }
    let mut test = Command::new(env::current_exe().unwrap());
    test.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
    let output = test.env(INNER, "1").output().unwrap();
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && report.contains(fault), "no {fault:?} in: {report}");
}
