//! The program's objects, and the few fields of them that are the same under any locks.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::{pthread_barrier_t, pthread_mutex_t, pthread_rwlock_t, sem_t};
use parkline::arch::prefetch_for_write;
use parkline_trace::Kind;

/// The offsets of a mutex's `__lock`, `__owner` and `__kind`, and of the others' marks of being shared.
const MUTEX_LOCK: usize = 0;
const MUTEX_OWNER: usize = 8;
const MUTEX_KIND: usize = 16;
const RWLOCK_SHARED: usize = 28;
const SEMAPHORE_SHARED: usize = 8;
const BARRIER_SHARED: usize = 12;

/// The parts of a mutex's `__kind`.
const TYPE: u32 = 3;
const RECURSIVE: u32 = 1;
const ERRORCHECK: u32 = 2;
const ROBUST: u32 = 16;
const INHERIT: u32 = 32;
const PROTECT: u32 = 64;
const SHARED: u32 = 128;

#[derive(Clone, Copy)]
pub struct Object {
    pub kind: Kind,
    pub address: usize,
    /// Whether other processes may use it.
    pub is_shared: bool,
    /// Whether an unlock by a thread that does not hold it fails.
    pub checks_owner: bool,
}

/// # Safety
/// The object must be there, and have an aligned word at `offset`.
#[inline(always)]
pub unsafe fn word<T>(object: *mut T, offset: usize) -> u32 {
    // SAFETY: the caller's promise.
    unsafe { AtomicU32::from_ptr(object.byte_add(offset).cast()) }.load(Relaxed)
}

/// Each function that takes one of libc's objects needs it to be there.
impl Object {
    #[inline(always)]
    pub fn new<T>(kind: Kind, object: *const T, is_shared: bool) -> Self {
        Self { kind, address: object as usize, is_shared, checks_owner: false }
    }

    #[inline(always)]
    pub unsafe fn mutex(mutex: *mut pthread_mutex_t) -> Self {
        // SAFETY: the caller's promise.
        let kind = unsafe { word(mutex, MUTEX_KIND) };
        let checks_owner =
            matches!(kind & TYPE, RECURSIVE | ERRORCHECK) || kind & (ROBUST | INHERIT) != 0;
        Self { checks_owner, ..Self::new(Kind::Mutex, mutex, kind & SHARED != 0) }
    }

    #[inline(always)]
    pub unsafe fn rwlock(lock: *mut pthread_rwlock_t) -> Self {
        // SAFETY: the caller's promise.
        Self::new(Kind::RwLock, lock, unsafe { word(lock, RWLOCK_SHARED) } != 0)
    }

    #[inline(always)]
    pub unsafe fn semaphore(sem: *mut sem_t) -> Self {
        // The call that follows writes to it, and would fetch the line a second time.
        prefetch_for_write(sem);
        // SAFETY: the caller's promise.
        Self::new(Kind::Semaphore, sem, unsafe { word(sem, SEMAPHORE_SHARED) } != 0)
    }

    pub unsafe fn barrier(barrier: *mut pthread_barrier_t) -> Self {
        // SAFETY: the caller's promise.
        Self::new(Kind::Barrier, barrier, unsafe { word(barrier, BARRIER_SHARED) } != 0)
    }
}

/// The mutex's `__lock`, which is not 0 while it is held. A robust one has its holder's id there.
#[inline(always)]
pub unsafe fn lock_word(mutex: *mut pthread_mutex_t) -> u32 {
    // SAFETY: the caller passes a mutex.
    unsafe { word(mutex, MUTEX_LOCK) }
}

/// The id of the mutex's holder, or 0.
pub unsafe fn owner(mutex: *mut pthread_mutex_t) -> u32 {
    // SAFETY: the caller passes a mutex.
    unsafe { word(mutex, MUTEX_OWNER) }
}

/// Whether the mutex is private, and a try-lock leaves it as a lock would.
#[inline(always)]
pub unsafe fn is_plain(mutex: *mut pthread_mutex_t) -> bool {
    // SAFETY: the caller passes a mutex.
    unsafe { word(mutex, MUTEX_KIND) & (ROBUST | SHARED) == 0 }
}

#[inline(always)]
pub unsafe fn is_robust(mutex: *mut pthread_mutex_t) -> bool {
    // SAFETY: the caller passes a mutex.
    unsafe { word(mutex, MUTEX_KIND) & ROBUST != 0 }
}

/// Whether the mutex is private, and neither robust nor with a priority protocol.
pub unsafe fn is_ordinary(mutex: *mut pthread_mutex_t) -> bool {
    // SAFETY: the caller passes a mutex.
    unsafe { word(mutex, MUTEX_KIND) & (ROBUST | INHERIT | PROTECT | SHARED) == 0 }
}
