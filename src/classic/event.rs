//! Events, as on Windows.

use core::time::Duration;

use super::raw::gate::{Gate, Kind};

/// A flag that threads can wait for. It is private to a process, and not for signal handlers.
///
/// | Kind | [`set`](Self::set) releases | Afterwards |
/// |---|---|---|
/// | Manual-reset | every waiter, even if a reset follows at once | set until [`reset`](Self::reset) |
/// | Auto-reset | the longest waiter | set only if nobody waited, until one wait takes it |
///
/// ```
/// use parkline::classic::Event;
///
/// let go = Event::manual_reset(false);
/// std::thread::scope(|scope| {
///     scope.spawn(|| go.wait());
///     scope.spawn(|| go.wait());
///     go.set();
/// });
/// assert!(go.is_set());
/// ```
#[derive(Debug)]
pub struct Event(Gate);

impl Event {
    const_fn! {
        /// An event that stays set until it is reset.
        pub fn manual_reset(set: bool) -> Self {
            Self(Gate::new(Kind::Latch, set as u32))
        }
    }

    const_fn! {
        /// An event that each successful wait resets.
        pub fn auto_reset(set: bool) -> Self {
            Self(Gate::new(Kind::Binary, set as u32))
        }
    }

    /// Sets the event. Setting a set event changes nothing.
    pub fn set(&self) {
        // Only a counting gate can overflow.
        let _ = self.0.open();
    }

    /// Clears the event. Threads that were released stay released.
    pub fn reset(&self) {
        self.0.close();
    }

    /// Whether the event is set. It does not reset it.
    pub fn is_set(&self) -> bool {
        self.0.value() != 0
    }

    /// Waits until the event is set.
    pub fn wait(&self) {
        self.0.pass_within(None);
    }

    /// [`wait`](Self::wait), if that would not block. True if the event was set.
    #[must_use]
    pub fn try_wait(&self) -> bool {
        self.0.try_pass()
    }

    /// [`wait`](Self::wait) for `timeout` at most. True if the event was set.
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.0.pass_within(Some(timeout))
    }
}
