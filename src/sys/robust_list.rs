//! The list of robust locks that the kernel releases when a thread dies.
//!
//! A thread has one, and glibc has registered it, so our locks join it in glibc's layout. The list
//! is circular. A link is the address of an entry's `next` or of the head, with bit 0 set for a
//! priority-inheritance lock. Only the holder of a lock touches its links.
//!
//! The thread may die between any two instructions, and the kernel then follows `next` only. So
//! program order is all that matters, and volatile accesses keep it.

use core::cell::UnsafeCell;
use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

use super::Errno;

const INHERITS: usize = 1;

/// The kernel's `struct robust_list_head`.
#[repr(C)]
struct Head {
    first: usize,
    /// From an entry's `next` to its lock word.
    word_offset: isize,
    /// A lock that is being taken or released, and may or may not be on the list.
    pending: usize,
}

/// A lock's `prev` and `next`.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Links(UnsafeCell<[usize; 2]>);

// SAFETY: only the holder of the lock touches its links.
unsafe impl Sync for Links {}

impl Links {
    /// How far behind its lock word this must be.
    pub const OFFSET: usize = 24;

    pub const fn new() -> Self {
        Self(UnsafeCell::new([0; 2]))
    }

    fn next(&self) -> *mut usize {
        self.0.get().cast::<usize>().wrapping_add(1)
    }
}

/// The `next` that a link points to. `prev` is the word before it.
fn follow(link: usize) -> *mut usize {
    (link & !INHERITS) as *mut usize
}

/// What a list holds behind a lock that was [pushed](RobustList::push) on it.
#[derive(Clone, Copy, Debug)]
pub struct Rest(usize);

impl Rest {
    /// A pushed lock, and all behind it.
    pub fn at(links: &Links) -> Self {
        Self(links.next() as usize)
    }
}

/// The calling thread's list, for use with one kind of lock.
#[derive(Clone, Copy, Debug)]
pub struct RobustList {
    head: *mut Head,
    tag: usize,
}

impl RobustList {
    /// Fails with `ENOTSUP` if the thread has no list in glibc's layout, as under qemu-user.
    #[inline]
    pub fn of_this_thread(inherits: bool) -> Result<Self, Errno> {
        Ok(Self { head: head().ok_or(libc::ENOTSUP)?, tag: inherits.into() })
    }

    /// Runs `change`, which takes or releases the lock, so that a death inside is noticed.
    #[inline]
    pub fn while_pending<R>(list: Option<Self>, links: &Links, change: impl FnOnce() -> R) -> R {
        let announce = |next: Option<usize>| {
            if let Some(list) = list {
                let link = next.map_or(0, |next| next | list.tag);
                // The fences keep the lock word's accesses between the two announcements.
                compiler_fence(SeqCst);
                // SAFETY: the head is this thread's.
                unsafe { (&raw mut (*list.head).pending).write_volatile(link) };
                compiler_fence(SeqCst);
            }
        };
        announce(Some(links.next() as usize));
        let result = change();
        announce(None);
        result
    }

    /// Adds a lock that the caller has just taken.
    #[inline]
    pub fn insert(self, links: &Links) {
        let next = links.next();
        // SAFETY: the head is this thread's, and every entry is a lock that it holds.
        unsafe {
            let first = (&raw const (*self.head).first).read_volatile();
            next.write_volatile(first);
            next.sub(1).write_volatile(self.head as usize);
            self.set_prev(first, next as usize);
            (&raw mut (*self.head).first).write_volatile(next as usize | self.tag);
        }
    }

    /// Removes a lock that the caller has inserted, and is about to release.
    #[inline]
    pub fn remove(self, links: &Links) {
        // SAFETY: as in `insert`.
        unsafe {
            let (prev, next) = (links.next().sub(1).read_volatile(), links.next().read_volatile());
            self.set_prev(next, prev);
            follow(prev).write_volatile(next);
            // Leaves no address of ours in shared memory.
            links.0.get().write_volatile([0; 2]);
        }
    }

    /// All that is on the list now.
    #[inline]
    pub fn rest(self) -> Rest {
        // SAFETY: the head is this thread's.
        Rest(unsafe { (&raw const (*self.head).first).read_volatile() })
    }

    /// [`insert`](Self::insert) for a lock that is released before any other is taken or released.
    /// The thread never reads these links, so it comes to no harm if another writes them.
    #[inline]
    pub fn push(self, links: &Links) {
        // SAFETY: the head is this thread's, and the links are those of a lock that it has taken.
        unsafe {
            links.next().write_volatile(self.rest().0);
            (&raw mut (*self.head).first).write_volatile(links.next() as usize | self.tag);
        }
    }

    /// Undoes the last [`push`](Self::push), which found `rest` on the list.
    #[inline]
    pub fn pop(self, links: &Links, rest: Rest) {
        // SAFETY: as in `push`.
        unsafe {
            (&raw mut (*self.head).first).write_volatile(rest.0);
            links.next().write_volatile(0);
        }
    }

    /// # Safety
    /// `link` must be on this list.
    unsafe fn set_prev(self, link: usize, prev: usize) {
        if follow(link) != self.head.cast() {
            // SAFETY: the caller's promise.
            unsafe { follow(link).sub(1).write_volatile(prev) };
        }
    }
}

/// glibc keeps every thread's head at one place in its control block.
#[cfg(not(loom))]
#[inline]
fn head() -> Option<*mut Head> {
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    static OFFSET: AtomicUsize = AtomicUsize::new(0);
    let block = crate::arch::thread_pointer();
    if OFFSET.load(Relaxed) == 0 {
        OFFSET.store((find_head()? as usize).wrapping_sub(block), Relaxed);
    }
    Some(block.wrapping_add(OFFSET.load(Relaxed)) as *mut Head)
}

#[cfg(not(loom))]
#[cold]
fn find_head() -> Option<*mut Head> {
    /// More bytes than a control block has.
    const CONTROL_BLOCK: usize = 8192;
    let (mut head, mut size) = (core::ptr::null_mut::<Head>(), 0usize);
    let args = [0, &raw mut head as usize, &raw mut size as usize, 0, 0, 0];
    let word_offset = -((Links::OFFSET + size_of::<usize>()) as isize);
    // SAFETY: the kernel writes the two results, and a registered head lives as long as its thread.
    unsafe {
        crate::arch::syscall(libc::SYS_get_robust_list, args);
        let is_glibcs = head.addr().abs_diff(crate::arch::thread_pointer()) < CONTROL_BLOCK;
        (is_glibcs && head.as_ref()?.word_offset == word_offset).then_some(head)
    }
}

#[cfg(loom)]
fn head() -> Option<*mut Head> {
    loom::thread_local! {
        static HEAD: *mut Head = {
            let head = Box::leak(Box::new(Head { first: 0, word_offset: 0, pending: 0 }));
            head.first = &raw const *head as usize;
            head
        };
    }
    Some(HEAD.with(|head| *head))
}
