//! glibc's primitives, called as a C program calls them.

use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::mem;

/// A C object that stays where it was initialized.
struct Object<T>(Box<Aligned<T>>);

#[repr(align(128))]
struct Aligned<T>(UnsafeCell<T>);

// SAFETY: only glibc's thread-safe functions touch it.
unsafe impl<T> Sync for Object<T> {}

impl<T> Object<T> {
    /// Zeroes, which are the static initializer of those types that have one.
    fn zeroed() -> Self {
        // SAFETY: each `T` below is plain bytes.
        Self(Box::new(Aligned(UnsafeCell::new(unsafe { mem::zeroed() }))))
    }

    #[inline]
    fn pointer(&self) -> *mut T {
        self.0.0.get()
    }

    #[inline]
    fn call(&self, function: unsafe extern "C" fn(*mut T) -> c_int) -> c_int {
        // SAFETY: the object is initialized, and the callers below pair their calls.
        unsafe { function(self.pointer()) }
    }

    #[inline]
    fn between(
        &self,
        [lock, unlock]: [unsafe extern "C" fn(*mut T) -> c_int; 2],
        body: impl FnOnce(),
    ) {
        self.call(lock);
        body();
        self.call(unlock);
    }
}

pub struct Mutex(Object<libc::pthread_mutex_t>);

impl Mutex {
    pub fn new() -> Self {
        Self(Object::zeroed())
    }

    #[inline]
    pub fn with(&self, body: impl FnOnce()) {
        self.0.between([libc::pthread_mutex_lock, libc::pthread_mutex_unlock], body);
    }
}

pub struct SpinLock(Object<libc::pthread_spinlock_t>);

impl SpinLock {
    pub fn new() -> Self {
        let object = Object::zeroed();
        // SAFETY: nothing uses the object yet.
        unsafe { libc::pthread_spin_init(object.pointer(), libc::PTHREAD_PROCESS_PRIVATE) };
        Self(object)
    }

    #[inline]
    pub fn with(&self, body: impl FnOnce()) {
        self.0.between([libc::pthread_spin_lock, libc::pthread_spin_unlock], body);
    }
}

pub struct RwLock(Object<libc::pthread_rwlock_t>);

impl RwLock {
    pub fn new() -> Self {
        Self(Object::zeroed())
    }

    #[inline]
    pub fn read(&self, body: impl FnOnce()) {
        self.0.between([libc::pthread_rwlock_rdlock, libc::pthread_rwlock_unlock], body);
    }

    #[inline]
    pub fn write(&self, body: impl FnOnce()) {
        self.0.between([libc::pthread_rwlock_wrlock, libc::pthread_rwlock_unlock], body);
    }
}

pub struct Condvar(Object<libc::pthread_cond_t>);

impl Condvar {
    pub fn new() -> Self {
        Self(Object::zeroed())
    }

    /// Call it inside [`Mutex::with`].
    pub fn wait(&self, mutex: &Mutex) {
        // SAFETY: both are initialized, and the caller holds the mutex.
        unsafe { libc::pthread_cond_wait(self.0.pointer(), mutex.0.pointer()) };
    }

    #[inline]
    pub fn signal(&self) {
        self.0.call(libc::pthread_cond_signal);
    }
}

pub struct Semaphore(Object<libc::sem_t>);

impl Semaphore {
    pub fn new(value: u32) -> Self {
        let object = Object::zeroed();
        // SAFETY: nothing uses the object yet.
        unsafe { libc::sem_init(object.pointer(), 0, value) };
        Self(object)
    }

    #[inline]
    pub fn wait(&self) {
        while self.0.call(libc::sem_wait) != 0 {}
    }

    #[inline]
    pub fn post(&self) {
        self.0.call(libc::sem_post);
    }
}

pub struct Barrier(Object<libc::pthread_barrier_t>);

impl Barrier {
    pub fn new(count: usize) -> Self {
        let object = Object::zeroed();
        // SAFETY: nothing uses the object yet.
        unsafe { libc::pthread_barrier_init(object.pointer(), std::ptr::null(), count as u32) };
        Self(object)
    }

    pub fn wait(&self) -> c_int {
        self.0.call(libc::pthread_barrier_wait)
    }
}

/// Not boxed, so that an array of them is as dense as the others'.
#[derive(Default)]
pub struct Once(std::sync::atomic::AtomicI32);

impl Once {
    #[inline]
    pub fn call(&self) {
        extern "C" fn nothing() {}
        // SAFETY: a `pthread_once_t` is an int that starts as 0.
        unsafe { libc::pthread_once(self.0.as_ptr(), nothing) };
    }
}
