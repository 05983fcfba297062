//! One-time initialization.

use std::{fmt, mem};

use crate::raw::once::{self as raw, Progress};

/// Runs an initializer once, however many threads ask.
///
/// After an initializer panics, the next caller runs its own. So does a child that was forked while
/// one ran. [`call_once_force`](Self::call_once_force) tells the initializer if that has happened.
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

/// How far a [`Once`] has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnceState {
    /// No initializer has begun.
    New,
    /// The last initializer panicked, or was left behind by `fork`. The next caller runs its own.
    Poisoned,
    /// An initializer is running.
    InProgress,
    /// An initializer has returned.
    Done,
}

impl OnceState {
    /// Whether it is [`Poisoned`](Self::Poisoned).
    pub fn poisoned(self) -> bool {
        self == Self::Poisoned
    }

    /// Whether it is [`Done`](Self::Done).
    pub fn done(self) -> bool {
        self == Self::Done
    }

    fn of(progress: Progress) -> Self {
        match progress {
            Progress::New => Self::New,
            Progress::Failed => Self::Poisoned,
            Progress::Running => Self::InProgress,
            Progress::Done => Self::Done,
        }
    }
}

/// Ends a run that unwinds.
struct Run<'a>(&'a raw::Once);

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.0.fail();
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
        self.call_once_force(|_| initializer());
    }

    /// [`call_once`](Self::call_once), and tells `initializer` whether an earlier one was cut short.
    ///
    /// ```
    /// let once = parkline::Once::new();
    /// assert!(std::panic::catch_unwind(|| once.call_once(|| panic!())).is_err());
    /// once.call_once_force(|state| assert!(state.poisoned()));
    /// assert!(once.state().done());
    /// ```
    #[inline]
    pub fn call_once_force<F: FnOnce(OnceState)>(&self, initializer: F) {
        if self.0.is_done() {
            return;
        }
        let found = OnceState::of(self.0.begin_from());
        if !found.done() {
            let run = Run(&self.0);
            initializer(found);
            mem::forget(run);
            self.0.complete();
        }
    }

    /// How far it has got. Only [`Done`](OnceState::Done) is final.
    pub fn state(&self) -> OnceState {
        OnceState::of(self.0.progress())
    }

    /// Whether an initializer has returned. If so, its writes are visible.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.0.is_done()
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Once").field("state", &self.state()).finish()
    }
}
