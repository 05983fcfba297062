//! One-time initialization.

use std::{fmt, mem};

use crate::raw::once as raw;

/// Runs an initializer once, however many threads ask.
///
/// It is never poisoned: after an initializer panics, the next caller runs its own. So does a child
/// that was forked while one ran.
///
/// ```
/// use parkline::Once;
///
/// static SETUP: Once = Once::new();
///
/// let mut runs = 0;
/// SETUP.call_once(|| runs += 1);
/// SETUP.call_once(|| runs += 1);
/// assert!(runs == 1 && SETUP.is_completed());
/// ```
#[derive(Default)]
pub struct Once(raw::Once);

/// Abandons a run that unwinds.
struct Run<'a>(&'a raw::Once);

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

impl Once {
    /// One that has not run.
    pub const fn new() -> Self {
        Self(raw::Once::new())
    }

    /// Calls `initializer` unless one has returned before, and waits if one is running. Its writes
    /// are visible afterwards. An initializer that calls this on the same `Once` waits for ever.
    #[inline]
    pub fn call_once<F: FnOnce()>(&self, initializer: F) {
        if !self.0.is_done() && self.0.begin() {
            let run = Run(&self.0);
            initializer();
            mem::forget(run);
            self.0.complete();
        }
    }

    /// Whether an initializer has returned. If so, its writes are visible.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.0.is_done()
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Once").field("completed", &self.is_completed()).finish()
    }
}
