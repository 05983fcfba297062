//! The safe interface to RCU.
//!
//! A section is a closure, not a guard: a leaked guard would let a reference outlive its thread.

use core::fmt;
use core::marker::PhantomData;
use core::sync::atomic::AtomicPtr;

use super::{deferred, section};
use crate::arch::Ordering::{AcqRel, Acquire};
use crate::classic::raw::rcu_callbacks::Head;
use crate::sys::Errno;

/// Runs `body` in a read section: no grace period that begins meanwhile ends before it does.
#[inline]
pub fn read<R>(body: impl FnOnce() -> R) -> R {
    struct Section;
    impl Drop for Section {
        #[inline]
        fn drop(&mut self) {
            section::read_unlock();
        }
    }
    section::read_lock();
    let _section = Section;
    body()
}

#[track_caller]
fn expect_grace(result: Result<(), Errno>) {
    match result {
        Ok(()) => (),
        Err(libc::EDEADLK) => panic!("an RCU section or callback cannot wait for its own end"),
        Err(error) => panic!("membarrier: {}", std::io::Error::from_raw_os_error(error)),
    }
}

/// Waits until every read section that is open now has ended.
///
/// # Panics
/// Inside a read section, or if a seccomp filter forbids `membarrier` after RCU's first use.
#[track_caller]
pub fn synchronize() {
    expect_grace(section::wait_for_readers());
}

/// Runs `action` after a grace period, on another thread or in [`barrier`]. It never waits, so it
/// may be called in a section. Actions run in order; a panic in one aborts the process.
///
/// ```
/// use parkline::classic::rcu;
///
/// let (done, heard) = std::sync::mpsc::channel();
/// rcu::defer(move || done.send("freed").unwrap());
/// rcu::barrier();
/// assert_eq!(heard.try_recv(), Ok("freed"));
/// ```
pub fn defer<F: FnOnce() + Send + 'static>(action: F) {
    #[repr(C)]
    struct Deferred<F>(Head, F);
    unsafe extern "C" fn run<F: FnOnce()>(head: *mut Head) {
        // SAFETY: the head is the start of the box below, and its callback runs once.
        (unsafe { Box::from_raw(head.cast::<Deferred<F>>()) }.1)();
    }
    let boxed = Box::new(Deferred(Head::new(run::<F>), action));
    // SAFETY: the box is given up, and its contents may move to any thread.
    unsafe { deferred::enqueue(Box::into_raw(boxed).cast()) };
}

/// Waits until everything deferred so far has run. Nothing else runs it when the process exits.
///
/// # Panics
/// As [`synchronize`] does, and in a deferred action.
#[track_caller]
pub fn barrier() {
    expect_grace(deferred::run_pending());
}

/// A value that is replaced whole, and read without waiting.
pub struct Rcu<T> {
    /// A `Box<T>`. Every load acquires, and pairs with the release that published it.
    current: AtomicPtr<T>,
    owns: PhantomData<*mut T>,
}

// SAFETY: it owns a `T`.
unsafe impl<T: Send> Send for Rcu<T> {}
// SAFETY: any thread may read the value, or take it.
unsafe impl<T: Send + Sync> Sync for Rcu<T> {}

impl<T> Rcu<T> {
    /// Publishes the first version.
    pub fn new(value: T) -> Self {
        Self { current: AtomicPtr::new(Box::into_raw(Box::new(value))), owns: PhantomData }
    }

    /// Runs `body` on the current version, in a read section.
    #[inline]
    pub fn read<R>(&self, body: impl FnOnce(&T) -> R) -> R {
        // SAFETY: a version is freed only after the sections that could load it have ended.
        read(|| body(unsafe { &*self.current.load(Acquire) }))
    }

    fn swap(&self, value: T) -> *mut T {
        self.current.swap(Box::into_raw(Box::new(value)), AcqRel)
    }

    /// Publishes `value`, waits for the old version's readers, and returns that version.
    ///
    /// # Panics
    /// As [`synchronize`] does. Inside a read section, it publishes nothing.
    #[track_caller]
    pub fn replace(&self, value: T) -> T {
        expect_grace(section::refuse_inside_section());
        let old = self.swap(value);
        synchronize();
        // SAFETY: the box is unpublished, and its readers have finished.
        *unsafe { Box::from_raw(old) }
    }
}

impl<T: Send + 'static> Rcu<T> {
    /// # Safety
    /// `old` must be a version that the caller has just unpublished.
    unsafe fn retire(old: *mut T) {
        let old = AtomicPtr::new(old);
        // SAFETY: the caller's promise, and a grace period has passed by then.
        defer(move || drop(unsafe { Box::from_raw(old.into_inner()) }));
    }

    /// Publishes `value` without waiting. The old version is dropped as by [`defer`].
    pub fn publish(&self, value: T) {
        // SAFETY: the swap unpublishes it.
        unsafe { Self::retire(self.swap(value)) };
    }

    /// Publishes what `change` makes of the current version. If another writer gets in first,
    /// `change` runs again, so no update is lost, but a slow writer can starve.
    pub fn update(&self, mut change: impl FnMut(&T) -> T) {
        // The section keeps `old` allocated, so its address cannot come back as a newer version.
        let mut attempt = || {
            let old = self.current.load(Acquire);
            // SAFETY: as in `read`.
            let new = Box::into_raw(Box::new(change(unsafe { &*old })));
            let published = self.current.compare_exchange(old, new, AcqRel, Acquire).is_ok();
            // SAFETY: either `old` is now unpublished, or `new` never was published.
            unsafe { if published { Self::retire(old) } else { drop(Box::from_raw(new)) } }
            published
        };
        while !read(&mut attempt) {}
    }
}

impl<T> Drop for Rcu<T> {
    fn drop(&mut self) {
        // SAFETY: readers borrow `self`, so there are none.
        drop(unsafe { Box::from_raw(*self.current.get_mut()) });
    }
}

impl<T: Default> Default for Rcu<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: fmt::Debug> fmt::Debug for Rcu<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.read(|value| out.debug_tuple("Rcu").field(value).finish())
    }
}
