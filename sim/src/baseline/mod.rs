//! The locks that parkline is compared with. glibc's are written from descriptions of its
//! protocols, and leave out what no scenario needs: cancellation, overflow and most timeouts.

mod condvar;
mod mutex;
mod rwlock;
mod semaphore;

use self::condvar::Condvar;
use crate::arch::AtomicU32;
use crate::locks::{Library, Monitor};
use crate::machine::share;
use crate::sys::futex::{Futex, Scope};

/// glibc 2.36, which the yardstick runs on.
pub const GLIBC: Library = Library {
    name: "glibc",
    monitor: || monitor(true),
    semaphore: |value, scope| share(semaphore::Semaphore::new(value, scope)),
    rwlock: || share(rwlock::RwLock::default()),
};

/// Since 2.41, a signal never waits for earlier waiters to wake up.
pub const GLIBC_2_41: Library = Library { name: "glibc-2.41", monitor: || monitor(false), ..GLIBC };

fn monitor(quiesces: bool) -> Monitor {
    let mutex = share(mutex::Mutex::default());
    let condition = || share(Condvar::new(mutex, quiesces)) as _;
    Monitor { mutex, conditions: [condition(), condition()] }
}

fn futex(word: &AtomicU32) -> Futex {
    Futex::new(word, Scope::Private)
}
