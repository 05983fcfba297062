//! parkline's primitives, behind the scenarios' traits.

use crate::locks::{Condition, Library, Lock, Monitor, Semaphore};
use crate::machine::{Nanos, share};
use crate::raw::condvar::Condvar;
use crate::raw::mutex::Mutex;
use crate::raw::rwlock::{Kind, RwLock};
use crate::raw::semaphore::{self, SharedWake};
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::Scope;

pub const PARKLINE: Library = Library {
    name: "parkline",
    monitor: || {
        let mutex = share(Mutex::new());
        let condition = || share((share(Condvar::new(Clock::Monotonic)), mutex)) as _;
        Monitor { mutex, conditions: [condition(), condition()] }
    },
    semaphore: |value, scope| share(semaphore::Semaphore::new(value, scope)),
    rwlock: || share(RwLock::new(Kind::from_number(0), Scope::Private)),
};

fn at(at: Nanos) -> Deadline {
    Deadline { clock: Clock::Monotonic, at }
}

impl Lock for Mutex {
    fn lock(&self) {
        self.lock();
    }

    fn try_lock(&self) -> bool {
        self.try_lock()
    }

    fn unlock(&self) {
        self.unlock();
    }

    fn is_held(&self) -> bool {
        self.is_locked()
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.lock_until(at(deadline))
    }
}

impl Condition for (&Condvar, &Mutex) {
    fn wait(&self, deadline: Option<Nanos>) {
        let result = self.0.wait(self.1, deadline.map(at), Cancel::Never);
        assert!(result.is_ok() || result == Err(libc::ETIMEDOUT) && deadline.is_some());
    }

    fn signal(&self) {
        self.0.signal();
    }

    fn broadcast(&self) {
        self.0.broadcast();
    }
}

impl Semaphore for semaphore::Semaphore {
    fn wait(&self, deadline: Option<Nanos>) -> bool {
        self.wait(deadline.map(at), Cancel::Never).is_ok()
    }

    fn try_wait(&self) -> bool {
        self.try_wait()
    }

    fn post(&self) {
        self.post(SharedWake::First).expect("the value is small");
    }

    fn value(&self) -> u32 {
        self.value()
    }
}

impl Lock for RwLock {
    fn lock(&self) {
        self.write(None).expect("a write lock");
    }

    fn try_lock(&self) -> bool {
        self.try_write()
    }

    fn unlock(&self) {
        self.unlock().expect("the caller holds it");
    }

    fn is_held(&self) -> bool {
        self.is_locked()
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.write(Some(at(deadline))).is_ok()
    }

    fn read(&self) {
        self.read(None).expect("a read lock");
    }
}
