//! What the Rust tests share.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

/// Aborts the test process unless the result is dropped within two minutes.
#[must_use]
pub fn watchdog() -> Sender<()> {
    let (guard, dropped) = channel();
    let test = std::thread::current();
    std::thread::spawn(move || {
        if dropped.recv_timeout(Duration::from_secs(120)) == Err(RecvTimeoutError::Timeout) {
            let report = format!("{} hung\n", test.name().unwrap_or("a test"));
            let _ = std::io::Write::write_all(&mut std::io::stderr(), report.as_bytes());
            std::process::abort();
        }
    });
    guard
}
