//! An account of each step, for following one run.

use core::cell::Cell;
use core::fmt::Arguments;
use std::io::Write;

use super::{HOST, with};

thread_local! {
    static IS_ON: Cell<bool> = const { Cell::new(false) };
}

pub fn set_logging(is_on: bool) {
    IS_ON.set(is_on);
}

/// Prints `what` the current thread does, after the microseconds since the run began.
#[inline(always)]
pub fn log(what: Arguments) {
    if IS_ON.get() {
        print(what);
    }
}

/// [`log`], unless it is an observer that looks.
#[inline(always)]
pub fn log_step(what: Arguments) {
    if IS_ON.get() && with(|machine| machine.current != HOST) {
        print(what);
    }
}

#[cold]
fn print(what: Arguments) {
    let (time, id) = with(|machine| (machine.now - machine.start, machine.current));
    let who = if id == HOST { "referee".into() } else { format!("thread {id}") };
    if writeln!(std::io::stdout(), "{:11.3} {who:9} {what}", time as f64 / 1e3).is_err() {
        set_logging(false);
    }
}
