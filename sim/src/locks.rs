//! What the scenarios ask of a lock, so that each runs on parkline and on the baselines alike.

use crate::machine::Nanos;
use crate::sys::futex::Scope;

pub trait Lock {
    fn lock(&self);
    fn try_lock(&self) -> bool;
    fn unlock(&self);

    /// For an observer outside the machine. It may err towards true.
    fn is_held(&self) -> bool;

    /// Whether a writer holds it beside the readers, in order to count them.
    fn is_held_by_a_waiter(&self) -> bool {
        false
    }

    /// False if the time came first. A lock without timeouts waits on.
    fn lock_until(&self, _deadline: Nanos) -> bool {
        self.lock();
        true
    }

    /// Takes it for reading, if it knows the difference.
    fn read(&self) {
        self.lock();
    }
}

/// A condition variable, with the mutex that it is used with.
pub trait Condition {
    /// One without timeouts ignores the deadline.
    fn wait(&self, deadline: Option<Nanos>);
    fn signal(&self);
    fn broadcast(&self);
}

pub trait Semaphore {
    /// False if a signal handler or the deadline ended the wait.
    fn wait(&self, deadline: Option<Nanos>) -> bool;
    fn try_wait(&self) -> bool;
    fn post(&self);
    fn value(&self) -> u32;
}

/// A semaphore with one unit.
impl Lock for &dyn Semaphore {
    fn lock(&self) {
        while !self.wait(None) {}
    }

    fn try_lock(&self) -> bool {
        self.try_wait()
    }

    fn unlock(&self) {
        self.post();
    }

    fn is_held(&self) -> bool {
        self.value() == 0
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.wait(Some(deadline))
    }
}

/// A mutex and two condition variables.
#[derive(Clone, Copy)]
pub struct Monitor {
    pub mutex: &'static dyn Lock,
    pub conditions: [&'static dyn Condition; 2],
}

/// Makes a library's objects, in the present simulation.
#[derive(Clone, Copy)]
pub struct Library {
    pub name: &'static str,
    pub monitor: fn() -> Monitor,
    pub semaphore: fn(u32, Scope) -> &'static dyn Semaphore,
    pub rwlock: fn() -> &'static dyn Lock,
}
