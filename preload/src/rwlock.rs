//! Reader-writer locks. Process-shared ones stay glibc's, and so do the attribute functions.

use core::ffi::c_int;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use libc::{CLOCK_REALTIME, clockid_t, pthread_rwlock_t, pthread_rwlockattr_t, timespec};
use parkline::ffi::support::{self, error_number};
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::clock::Deadline;
use parkline::sys::futex::Scope;
use parkline::sys::{Errno, cached_id, process};

use crate::process::warn;

type Lock = *mut pthread_rwlock_t;

/// glibc's `struct pthread_rwlockattr`.
#[repr(C)]
struct Attributes {
    kind: u32,
    pshared: c_int,
}

originals! {
    fn pthread_rwlock_init(lock: Lock, attr: *const pthread_rwlockattr_t);
    fn pthread_rwlock_destroy(lock: Lock);
    fn pthread_rwlock_rdlock(lock: Lock);
    fn pthread_rwlock_tryrdlock(lock: Lock);
    fn pthread_rwlock_clockrdlock(lock: Lock, clock: clockid_t, time: *const timespec);
    fn pthread_rwlock_timedrdlock(lock: Lock, time: *const timespec);
    fn pthread_rwlock_timedwrlock(lock: Lock, time: *const timespec);
    fn pthread_rwlock_wrlock(lock: Lock);
    fn pthread_rwlock_trywrlock(lock: Lock);
    fn pthread_rwlock_clockwrlock(lock: Lock, clock: clockid_t, time: *const timespec);
    fn pthread_rwlock_unlock(lock: Lock);
}

/// `None` for a lock that is glibc's.
#[inline(always)]
unsafe fn ours<'a>(lock: Lock) -> Option<&'a RwLock> {
    // SAFETY: the caller passes an initialized lock, and both formats have the field that is read.
    let lock = unsafe {
        // Otherwise `None` and a null lock would each be tested for.
        core::hint::assert_unchecked(!lock.is_null());
        support::state::<RwLock, _>(lock)
    };
    (!lock.is_shared()).then_some(lock)
}

/// glibc's `__cur_writer`: the writer's thread id, or 0. The lock orders the writes to it.
#[inline(always)]
fn shown_writer(lock: &RwLock) -> &AtomicU32 {
    const OFFSET: usize = 24;
    // SAFETY: `RwLock` leaves an atomic word there to the preload.
    unsafe { &*ptr::from_ref(lock).byte_add(OFFSET).cast() }
}

#[inline(always)]
fn show_writer(lock: &RwLock) {
    shown_writer(lock).store(cached_id::get(), Relaxed);
}

/// As in glibc, a null `time` means no deadline, and a bad one is refused even on a free lock.
#[inline(always)]
unsafe fn deadline(clock: clockid_t, time: *const timespec) -> Result<Option<Deadline>, Errno> {
    // SAFETY: the caller passes null or a readable time.
    (!time.is_null()).then(|| unsafe { support::deadline(clock, time) }).transpose()
}

/// The fast path makes no call that returns, so it saves no registers.
#[inline(always)]
fn write(lock: &RwLock, deadline: Option<Deadline>) -> c_int {
    #[cold]
    #[inline(never)]
    fn opposed(lock: &RwLock, deadline: Option<Deadline>) -> c_int {
        error_number(lock.write(deadline).map(|()| show_writer(lock)))
    }
    match cached_id::known() {
        Some(id) if lock.write_unopposed() => shown_writer(lock).store(id, Relaxed),
        _ => return opposed(lock, deadline),
    }
    0
}

/// On glibc, tries exclude readers in another process even if the lock is not marked as shared. Here
/// such readers may be in that process's table, and nothing says whether it still runs.
#[inline(always)]
fn try_write(lock: &RwLock) -> bool {
    static WARNED: AtomicBool = AtomicBool::new(false);
    let (was_biased_elsewhere, is_taken) = (lock.is_biased_elsewhere(), lock.try_write());
    if is_taken && was_biased_elsewhere && !WARNED.swap(true, Relaxed) {
        warn(
            "parkline: another process has read an rwlock that is not process-shared; if that one \
             still runs, its readers are not kept out, so run both without parkline\n",
        );
    }
    is_taken
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

#[inline(always)]
unsafe fn acquire(lock: Lock, access: Access, clock: clockid_t, time: *const timespec) -> c_int {
    // SAFETY: the caller passes an initialized lock, and null or a readable time.
    unsafe {
        match (ours(lock), access) {
            (None, Access::Read) if time.is_null() => glibc::pthread_rwlock_rdlock(lock),
            (None, Access::Write) if time.is_null() => glibc::pthread_rwlock_wrlock(lock),
            (None, Access::Read) if clock == CLOCK_REALTIME => {
                glibc::pthread_rwlock_timedrdlock(lock, time)
            }
            (None, Access::Write) if clock == CLOCK_REALTIME => {
                glibc::pthread_rwlock_timedwrlock(lock, time)
            }
            (None, Access::Read) => glibc::pthread_rwlock_clockrdlock(lock, clock, time),
            (None, Access::Write) => glibc::pthread_rwlock_clockwrlock(lock, clock, time),
            // No closure, which would keep the fast paths out of line.
            (Some(lock), _) => match deadline(clock, time) {
                Ok(deadline) if access == Access::Read => error_number(lock.read(deadline)),
                Ok(deadline) => write(lock, deadline),
                Err(error) => error,
            },
        }
    }
}

#[inline(always)]
unsafe fn try_acquire(lock: Lock, access: Access) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    unsafe {
        match (ours(lock), access) {
            (None, Access::Read) => glibc::pthread_rwlock_tryrdlock(lock),
            (None, Access::Write) => glibc::pthread_rwlock_trywrlock(lock),
            (Some(lock), Access::Read) => error_number(lock.try_read()),
            (Some(lock), Access::Write) if try_write(lock) => {
                show_writer(lock);
                0
            }
            (Some(_), Access::Write) => libc::EBUSY,
        }
    }
}

#[inline(always)]
unsafe fn unlock(lock: Lock) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    let Some(lock) = (unsafe { ours(lock) }) else {
        // SAFETY: glibc initialized it.
        return unsafe { glibc::pthread_rwlock_unlock(lock) };
    };
    match shown_writer(lock).load(Relaxed) {
        0 => error_number(lock.unlock_read()),
        writer if cached_id::known() == Some(writer) => {
            shown_writer(lock).store(0, Relaxed);
            lock.unlock_write();
            0
        }
        writer => unlock_under_another_id(lock, writer),
    }
}

/// The caller is the writer if a `fork` has changed its id, and is otherwise refused.
#[cold]
#[inline(never)]
fn unlock_under_another_id(lock: &RwLock, writer: u32) -> c_int {
    shown_writer(lock).store(0, Relaxed);
    error_number(lock.unlock().inspect_err(|_| shown_writer(lock).store(writer, Relaxed)))
}

// Readers stop using their process's table at a fork, which fork handlers would find out at a cost
// to every process.
watch! {
    fn fork() {
        process::note_fork();
    }
}

export! {
    fn pthread_rwlock_init | __pthread_rwlock_init(lock: Lock, attr: *const pthread_rwlockattr_t) {
        let kind = match attr.cast::<Attributes>().as_ref() {
            None => Kind::default(),
            Some(Attributes { kind, pshared: libc::PTHREAD_PROCESS_PRIVATE }) => {
                Kind::from_number(*kind)
            }
            Some(_) => return glibc::pthread_rwlock_init(lock, attr),
        };
        support::initialize(lock, RwLock::new(kind, Scope::Private));
        0
    }

    fn pthread_rwlock_destroy | __pthread_rwlock_destroy(lock: Lock) {
        ours(lock).map_or_else(|| glibc::pthread_rwlock_destroy(lock), |_| 0)
    }

    fn pthread_rwlock_rdlock | __pthread_rwlock_rdlock(lock: Lock) {
        acquire(lock, Access::Read, CLOCK_REALTIME, ptr::null())
    }

    fn pthread_rwlock_tryrdlock | __pthread_rwlock_tryrdlock(lock: Lock) {
        try_acquire(lock, Access::Read)
    }

    fn pthread_rwlock_timedrdlock(lock: Lock, time: *const timespec) {
        acquire(lock, Access::Read, CLOCK_REALTIME, time)
    }

    fn pthread_rwlock_clockrdlock(lock: Lock, clock: clockid_t, time: *const timespec) {
        acquire(lock, Access::Read, clock, time)
    }

    fn pthread_rwlock_wrlock | __pthread_rwlock_wrlock(lock: Lock) {
        acquire(lock, Access::Write, CLOCK_REALTIME, ptr::null())
    }

    fn pthread_rwlock_trywrlock | __pthread_rwlock_trywrlock(lock: Lock) {
        try_acquire(lock, Access::Write)
    }

    fn pthread_rwlock_timedwrlock(lock: Lock, time: *const timespec) {
        acquire(lock, Access::Write, CLOCK_REALTIME, time)
    }

    fn pthread_rwlock_clockwrlock(lock: Lock, clock: clockid_t, time: *const timespec) {
        acquire(lock, Access::Write, clock, time)
    }

    fn pthread_rwlock_unlock | __pthread_rwlock_unlock(lock: Lock) {
        unlock(lock)
    }
}
