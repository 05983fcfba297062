//! Mutexes. Process-shared, robust and priority ones stay glibc's, as its flags in the kind word say.

use libc::{c_int, clockid_t, pthread_mutex_t, pthread_mutexattr_t, timespec};
use parkline::arch::Ordering::Relaxed;
use parkline::arch::{AtomicU32, prefetch_for_write};
use parkline::ffi::support::{self, error_number};
use parkline::raw::condvar::WaitMutex;
use parkline::raw::posix_mutex::{
    self, ADAPTIVE, KIND_OFFSET, NORMAL, ROBUST, SPECIAL, TYPE_BITS, USERS_OFFSET,
};
use parkline::sys::Errno;
use parkline::sys::clock::Clock;

originals! {
    fn pthread_mutex_init(mutex: *mut pthread_mutex_t, attr: *const pthread_mutexattr_t);
    fn pthread_mutex_destroy(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_lock(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_trylock(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_timedlock(mutex: *mut pthread_mutex_t, time: *const timespec);
    fn pthread_mutex_clocklock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec);
    fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_consistent(mutex: *mut pthread_mutex_t);
    fn pthread_mutex_getprioceiling(mutex: *mut pthread_mutex_t, ceiling: *mut c_int);
    fn pthread_mutex_setprioceiling(mutex: *mut pthread_mutex_t, ceiling: c_int, old: *mut c_int);
}

unsafe extern "C" {
    fn pthread_mutexattr_gettype(attr: *const pthread_mutexattr_t, value: *mut c_int) -> c_int;
}

/// Under glibc's names, a mutex of every type shows its holder.
type PosixMutex = posix_mutex::PosixMutex<true>;

/// A caller's initialized mutex.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct AnyMutex(*mut pthread_mutex_t);

impl AnyMutex {
    /// # Safety
    /// `mutex` must be initialized, and stay so while the result is used.
    #[inline(always)]
    pub unsafe fn new(mutex: *mut pthread_mutex_t) -> Self {
        // SAFETY: the caller's promise. The hint saves a test in each `Option` of a reference.
        unsafe { core::hint::assert_unchecked(!mutex.is_null()) };
        Self(mutex)
    }

    /// Initializes a process-private mutex.
    ///
    /// # Safety
    /// `mutex` must be writable, and not in use.
    #[inline(always)]
    pub unsafe fn initialize(mutex: *mut pthread_mutex_t, mutex_type: u32) {
        // SAFETY: the caller's promise.
        unsafe { support::initialize(mutex, PosixMutex::new(mutex_type)) }
    }

    #[inline(always)]
    pub fn kind(self) -> u32 {
        // SAFETY: both formats have the word, and only glibc's `setprioceiling` changes it.
        unsafe { self.0.byte_add(KIND_OFFSET).cast::<u32>().read_volatile() }
    }

    #[inline(always)]
    fn posix<'a>(self) -> &'a PosixMutex {
        // SAFETY: the mutex is initialized, and callers have checked that it is in our format.
        unsafe { support::state(self.0) }
    }

    /// The mutex, unless it is in glibc's format.
    #[inline(always)]
    pub fn ours<'a>(self) -> Option<&'a PosixMutex> {
        (self.kind() & SPECIAL == 0).then(|| self.posix())
    }

    /// The mutex, if it is ours and of that type.
    #[inline(always)]
    fn of_type<'a>(self, mutex_type: u32) -> Option<&'a PosixMutex> {
        (self.kind() == mutex_type).then(|| self.posix())
    }

    /// Counts a condvar wait in a mutex of glibc's, as its own condvars do, so that it refuses to
    /// destroy it. It never refuses a robust one.
    fn add_glibc_users(self, change: i32) {
        if self.ours().is_none() && self.kind() & ROBUST == 0 {
            // SAFETY: glibc's format has the word, which only the holder changes.
            let users = unsafe { &*self.0.byte_add(USERS_OFFSET).cast::<AtomicU32>() };
            users.fetch_add(change as u32, Relaxed);
        }
    }

    /// Calls the function for the mutex's format.
    #[inline(always)]
    fn either(
        self,
        ours: impl FnOnce(&PosixMutex) -> Result<(), Errno>,
        glibc: unsafe fn(*mut pthread_mutex_t) -> c_int,
    ) -> c_int {
        match self.ours() {
            Some(mutex) => error_number(ours(mutex)),
            // SAFETY: glibc initialized it.
            None => unsafe { glibc(self.0) },
        }
    }

    #[inline(always)]
    pub fn lock(self) -> c_int {
        prefetch_for_write(self.0);
        let Some(normal) = self.of_type(NORMAL) else { return self.lock_any_kind() };
        normal.lock_normal();
        0
    }

    /// An adaptive mutex has its own copy of the fast path, so that a normal one takes no branch.
    #[inline(never)]
    fn lock_any_kind(self) -> c_int {
        let Some(adaptive) = self.of_type(ADAPTIVE) else {
            return self.either(PosixMutex::lock, glibc::pthread_mutex_lock);
        };
        adaptive.lock_normal();
        0
    }

    #[inline(always)]
    pub fn try_lock(self) -> c_int {
        match self
            .of_type(NORMAL)
            .or_else(|| self.of_type(ADAPTIVE))
            .and_then(PosixMutex::try_lock_normal)
        {
            Some(true) => 0,
            Some(false) => libc::EBUSY,
            None => self.try_lock_any_kind(),
        }
    }

    #[inline(never)]
    fn try_lock_any_kind(self) -> c_int {
        self.either(PosixMutex::try_lock, glibc::pthread_mutex_trylock)
    }

    /// # Safety
    /// `time` must be null or readable.
    pub unsafe fn lock_until(self, clock: clockid_t, time: *const timespec) -> c_int {
        // SAFETY: the caller's promise, and glibc initialized what is not ours.
        unsafe {
            match self.ours() {
                None if clock == libc::CLOCK_REALTIME => {
                    glibc::pthread_mutex_timedlock(self.0, time)
                }
                None => glibc::pthread_mutex_clocklock(self.0, clock, time),
                Some(_) if Clock::from_id(clock).is_err() => libc::EINVAL,
                // glibc takes a null deadline for none.
                Some(mutex) if time.is_null() => error_number(mutex.lock()),
                Some(mutex) => error_number(mutex.lock_until(support::deadline(clock, time))),
            }
        }
    }

    #[inline(always)]
    pub fn unlock(self) -> c_int {
        let Some(normal) = self.of_type(NORMAL) else { return self.unlock_any_kind() };
        normal.unlock_normal();
        0
    }

    #[inline(never)]
    fn unlock_any_kind(self) -> c_int {
        let Some(adaptive) = self.of_type(ADAPTIVE) else {
            return self.either(PosixMutex::unlock, glibc::pthread_mutex_unlock);
        };
        adaptive.unlock_normal();
        0
    }

    #[inline(always)]
    pub fn destroy(self) -> c_int {
        if !self.ours().is_some_and(PosixMutex::is_unused) {
            return self.destroy_any_kind();
        }
        self.mark_destroyed();
        0
    }

    #[cold]
    #[inline(never)]
    fn destroy_any_kind(self) -> c_int {
        let destroy = |mutex: &PosixMutex| mutex.destroy().map(|()| self.mark_destroyed());
        self.either(destroy, glibc::pthread_mutex_destroy)
    }

    /// Leaves glibc's mark of a destroyed mutex, so later calls go there and get `EINVAL`.
    #[inline(always)]
    fn mark_destroyed(self) {
        // SAFETY: both formats have the word, and the mutex is no longer in use.
        unsafe { self.0.byte_add(KIND_OFFSET).cast::<i32>().write(-1) }
    }

    pub fn as_ptr(self) -> *mut pthread_mutex_t {
        self.0
    }
}

/// An error number as a result.
pub fn result(error: c_int) -> Result<(), Errno> {
    if error == 0 { Ok(()) } else { Err(error) }
}

impl WaitMutex for AnyMutex {
    fn unlock(&self) -> Result<(), Errno> {
        self.add_glibc_users(1);
        result(self.either(WaitMutex::unlock, glibc::pthread_mutex_unlock))
            .inspect_err(|_| self.add_glibc_users(-1))
    }

    fn relock(&self) -> Result<(), Errno> {
        let result = result(self.either(WaitMutex::relock, glibc::pthread_mutex_lock));
        self.add_glibc_users(-1);
        result
    }
}

/// The type that `attr` asks for, or `None` if it asks for something that stays with glibc.
unsafe fn private_type(attr: *const pthread_mutexattr_t) -> Option<u32> {
    let read = |getter: unsafe extern "C" fn(*const pthread_mutexattr_t, *mut c_int) -> c_int| {
        let mut value = 0;
        // SAFETY: the caller passes an initialized attribute object.
        unsafe { getter(attr, &mut value) };
        value
    };
    let private = read(libc::pthread_mutexattr_getpshared) == libc::PTHREAD_PROCESS_PRIVATE
        && read(libc::pthread_mutexattr_getrobust) == libc::PTHREAD_MUTEX_STALLED
        && read(libc::pthread_mutexattr_getprotocol) == libc::PTHREAD_PRIO_NONE;
    private.then(|| read(pthread_mutexattr_gettype) as u32 & TYPE_BITS)
}

#[inline(never)]
unsafe fn init_any_kind(mutex: *mut pthread_mutex_t, attr: *const pthread_mutexattr_t) -> c_int {
    // SAFETY: the caller passes writable memory and an initialized attribute object.
    unsafe {
        match private_type(attr) {
            Some(mutex_type) => AnyMutex::initialize(mutex, mutex_type),
            None => return glibc::pthread_mutex_init(mutex, attr),
        }
    }
    0
}

export! {
    fn pthread_mutex_init | __pthread_mutex_init(
        mutex: *mut pthread_mutex_t,
        attr: *const pthread_mutexattr_t,
    ) {
        if !attr.is_null() {
            return init_any_kind(mutex, attr);
        }
        AnyMutex::initialize(mutex, NORMAL);
        0
    }

    fn pthread_mutex_destroy | __pthread_mutex_destroy(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).destroy()
    }

    fn pthread_mutex_lock | __pthread_mutex_lock(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).lock()
    }

    fn pthread_mutex_trylock | __pthread_mutex_trylock(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).try_lock()
    }

    fn pthread_mutex_timedlock(mutex: *mut pthread_mutex_t, time: *const timespec) {
        AnyMutex::new(mutex).lock_until(libc::CLOCK_REALTIME, time)
    }

    fn pthread_mutex_clocklock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec) {
        AnyMutex::new(mutex).lock_until(clock, time)
    }

    fn pthread_mutex_unlock | __pthread_mutex_unlock(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).unlock()
    }

    fn pthread_mutex_consistent | pthread_mutex_consistent_np(mutex: *mut pthread_mutex_t) {
        AnyMutex::new(mutex).either(|_| Err(libc::EINVAL), glibc::pthread_mutex_consistent)
    }

    fn pthread_mutex_getprioceiling(mutex: *mut pthread_mutex_t, ceiling: *mut c_int) {
        match AnyMutex::new(mutex).ours() {
            Some(_) => libc::EINVAL,
            None => glibc::pthread_mutex_getprioceiling(mutex, ceiling),
        }
    }

    fn pthread_mutex_setprioceiling(mutex: *mut pthread_mutex_t, ceiling: c_int, old: *mut c_int) {
        match AnyMutex::new(mutex).ours() {
            Some(_) => libc::EINVAL,
            None => glibc::pthread_mutex_setprioceiling(mutex, ceiling, old),
        }
    }
}
