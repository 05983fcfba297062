//! Semaphores that serve their waiters in order of arrival.

use core::fmt;
use core::time::Duration;

use super::raw::gate::{Gate, Kind};

/// A semaphore already holds 2³¹ − 1 units.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow;

impl fmt::Display for Overflow {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("the semaphore is at its greatest value")
    }
}

impl core::error::Error for Overflow {}

/// A counting semaphore that is strictly first come, first served.
///
/// A post hands its unit to the longest waiter, so nobody starves. The price is a thread switch
/// for each unit while there is a queue. It is private to a process, and not for signal handlers.
///
/// ```
/// use parkline::classic::FifoSemaphore;
///
/// let printers = FifoSemaphore::new(1);
/// printers.wait();
/// assert!(!printers.try_wait());
/// printers.post()?;
/// assert_eq!(printers.value(), 1);
/// # Ok::<(), parkline::classic::Overflow>(())
/// ```
#[derive(Debug)]
pub struct FifoSemaphore(Gate);

impl FifoSemaphore {
    const_fn! {
        /// A semaphore with `value` units.
        ///
        /// # Panics
        /// If `value` exceeds 2³¹ − 1.
        pub fn new(value: u32) -> Self {
            Self(Gate::new(Kind::Counting, value))
        }
    }

    /// Takes a unit, waiting in line for one if need be.
    pub fn wait(&self) {
        self.0.pass_within(None);
    }

    /// Takes a unit if there is one, which there never is while a thread waits.
    #[must_use]
    pub fn try_wait(&self) -> bool {
        self.0.try_pass()
    }

    /// [`wait`](Self::wait) for `timeout` at most. True if it took a unit.
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.0.pass_within(Some(timeout))
    }

    /// Gives a unit to the first waiter, or to the semaphore if there is none.
    pub fn post(&self) -> Result<(), Overflow> {
        self.0.open().or(Err(Overflow))
    }

    /// How many units are free.
    pub fn value(&self) -> u32 {
        self.0.value()
    }

    /// How many threads are in line.
    pub fn waiters(&self) -> usize {
        self.0.waiting()
    }
}

/// A first-come semaphore whose value is 0 or 1. Unlike a mutex it has no owner: any thread may post.
///
/// ```
/// use parkline::classic::BinarySemaphore;
///
/// let ready = BinarySemaphore::new(false);
/// ready.post();
/// ready.post();
/// assert!(ready.try_wait());
/// assert!(!ready.try_wait());
/// ```
#[derive(Debug)]
pub struct BinarySemaphore(Gate);

impl BinarySemaphore {
    const_fn! {
        /// A semaphore whose value is 1 if `available`.
        pub fn new(available: bool) -> Self {
            Self(Gate::new(Kind::Binary, available as u32))
        }
    }

    /// Takes the unit, waiting in line for it if need be.
    pub fn wait(&self) {
        self.0.pass_within(None);
    }

    /// Takes the unit if it is there.
    #[must_use]
    pub fn try_wait(&self) -> bool {
        self.0.try_pass()
    }

    /// [`wait`](Self::wait) for `timeout` at most. True if it took the unit.
    #[must_use]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.0.pass_within(Some(timeout))
    }

    /// Gives the unit to the first waiter, or makes the value 1 if there is none.
    pub fn post(&self) {
        // Only a counting gate can overflow.
        let _ = self.0.open();
    }
}
