//! Critical sections that block signals.

use crate::classic::signal;

/// Blocks the calling thread's signals, except faults such as `SIGSEGV`, and returns what
/// `parkline_signals_restore` needs. Handlers still run on other threads. Safe in a signal handler.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_signals_block() -> u64 {
    signal::block()
}

/// Undoes the `parkline_signals_block` that returned `saved`. Nested pairs end in reverse order.
#[unsafe(no_mangle)]
pub extern "C" fn parkline_signals_restore(saved: u64) {
    signal::restore(saved);
}
