//! parkline's primitives, behind the scenarios' traits.

use crate::locks::{Condition, Library, Lock, Monitor, Semaphore};
use crate::machine::{Nanos, cpu, share};
use crate::raw::condvar::Condvar;
use crate::raw::kernel_mutex::KernelMutex;
use crate::raw::mutex::Mutex;
use crate::raw::posix_mutex::{NORMAL, PosixMutex, SHARED};
use crate::raw::qlock::QueueLock;
use crate::raw::rwlock::{Kind, RwLock};
use crate::raw::semaphore;
use crate::raw::shared_condvar::SharedCondvar;
use crate::raw::spinlock::SpinLock;
use crate::sys::Errno;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{Clock, Deadline};
use crate::sys::futex::Scope;

/// The mutex that the preload uses, and so the one that the real yardstick measures.
type PreloadMutex = PosixMutex<true>;

pub const PARKLINE: Library = Library {
    name: "parkline",
    monitor: || {
        let mutex = share(PreloadMutex::new(NORMAL));
        let condition = || share((share(Condvar::new(Clock::Monotonic)), mutex)) as _;
        Monitor { mutex, conditions: [condition(), condition()] }
    },
    semaphore: |value, scope| share(semaphore::Semaphore::new(value, scope)),
    rwlock: || share(RwLock::new(Kind::from_number(0), Scope::Private)),
};

fn at(at: Nanos) -> Deadline {
    Deadline { clock: Clock::Monotonic, at }
}

/// A condvar wait may only fail by timing out, and not early.
fn expect_return(result: Result<(), Errno>, deadline: Option<Nanos>) {
    if result
        .is_err_and(|error| error != libc::ETIMEDOUT || deadline.is_none_or(|at| at > cpu::now()))
    {
        cpu::broken();
    }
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

impl Lock for PreloadMutex {
    fn lock(&self) {
        self.lock().expect("a normal mutex checks nothing");
    }

    fn try_lock(&self) -> bool {
        self.try_lock().is_ok()
    }

    fn unlock(&self) {
        self.unlock().expect("a normal mutex checks nothing");
    }

    fn is_held(&self) -> bool {
        // SAFETY: it is plain words, which no other thread changes meanwhile.
        unsafe { core::ptr::read(self) }.try_lock().is_err()
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.lock_until(Ok(at(deadline))).is_ok()
    }
}

impl Condition for (&Condvar, &PreloadMutex) {
    fn wait(&self, deadline: Option<Nanos>) {
        expect_return(self.0.wait(self.1, deadline.map(at), Cancel::Never), deadline);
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
        self.post().expect("the value is small");
    }

    fn value(&self) -> u32 {
        self.value()
    }
}

/// A shared semaphore as the C API waits on it.
pub struct Rechecked(pub semaphore::Semaphore);

impl Semaphore for Rechecked {
    fn wait(&self, deadline: Option<Nanos>) -> bool {
        self.0.wait_rechecking(deadline.map(at)).is_ok()
    }

    fn try_wait(&self) -> bool {
        self.0.try_wait()
    }

    fn post(&self) {
        Semaphore::post(&self.0);
    }

    fn value(&self) -> u32 {
        self.0.value()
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

    fn is_held_by_a_waiter(&self) -> bool {
        self.is_revoking()
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.write(Some(at(deadline))).is_ok()
    }

    fn read(&self) {
        self.read(None).expect("a read lock");
    }
}

pub fn kernel_mutex(kind: u32) -> &'static KernelMutex {
    const CEILING: i32 = 50;
    share(KernelMutex::new(kind, CEILING).expect("the simulated kernel supports it"))
}

pub fn shared_monitor() -> Monitor {
    let mutex = kernel_mutex(SHARED);
    let condition = || share((share(SharedCondvar::new(Clock::Monotonic)), mutex)) as _;
    Monitor { mutex, conditions: [condition(), condition()] }
}

/// The first word of a lock whose format says what that holds.
fn first_word<T>(lock: &T) -> u32 {
    // SAFETY: the lock is at least one aligned word, and no other thread runs meanwhile.
    unsafe { core::ptr::from_ref(lock).cast::<u32>().read_volatile() }
}

impl Lock for KernelMutex {
    fn lock(&self) {
        self.lock(Ok(None)).expect("no holder dies");
    }

    fn try_lock(&self) -> bool {
        self.lock(Err(libc::EBUSY)).is_ok()
    }

    fn unlock(&self) {
        self.unlock().expect("the caller holds it");
    }

    fn is_held(&self) -> bool {
        first_word(self) & libc::FUTEX_TID_MASK != 0
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.lock(Ok(Some(at(deadline)))).is_ok()
    }
}

impl Condition for (&SharedCondvar, &KernelMutex) {
    fn wait(&self, deadline: Option<Nanos>) {
        expect_return(self.0.wait(self.1, deadline.map(at), Cancel::Never), deadline);
    }

    fn signal(&self) {
        self.0.signal();
    }

    fn broadcast(&self) {
        self.0.broadcast();
    }
}

impl Lock for SpinLock {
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
        first_word(self) != 0
    }
}

impl Lock for QueueLock {
    fn lock(&self) {
        self.lock(None).expect("there is no deadline");
    }

    fn try_lock(&self) -> bool {
        self.try_lock()
    }

    fn unlock(&self) {
        self.unlock().expect("the caller holds it");
    }

    fn is_held(&self) -> bool {
        self.is_locked()
    }

    fn lock_until(&self, deadline: Nanos) -> bool {
        self.lock(Some(at(deadline))).is_ok()
    }
}
