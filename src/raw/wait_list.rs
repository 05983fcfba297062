//! A doubly linked list of waiters that live on their own threads' stacks.
//!
//! It does no locking: whoever owns a list uses it, and its nodes' links, under one lock. How a
//! waiter sleeps, gives up and is woken is the owner's protocol.

#[cfg(not(loom))]
use core::cell::Cell;
use core::panic::RefUnwindSafe;
use core::{fmt, iter, ptr};

#[cfg(loom)]
use loom::cell::Cell;

/// A waiter that can be in one list at a time.
pub trait Node: Sized {
    fn links(&self) -> &Links<Self>;
}

/// A node's neighbours, or a list's two ends. Both are null in a node that is in no list.
#[repr(C)]
pub struct Links<T> {
    next: Cell<*const T>,
    previous: Cell<*const T>,
}

impl<T> Links<T> {
    const_fn! {
        fn new() -> Self {
            Self { next: Cell::new(ptr::null()), previous: Cell::new(ptr::null()) }
        }
    }

    fn clear(&self) {
        self.next.set(ptr::null());
        self.previous.set(ptr::null());
    }
}

impl<T> Default for Links<T> {
    fn default() -> Self {
        Self::new()
    }
}

// Nothing panics half-way through a change.
impl<T> RefUnwindSafe for Links<T> {}

/// Waiters, oldest first. All-zero bytes are an empty list. No node points at it, so it may move.
#[repr(transparent)]
pub struct WaitList<T> {
    /// `next` is the first node, and `previous` the last.
    ends: Links<T>,
}

impl<T: Node> WaitList<T> {
    const_fn! {
        pub fn new() -> Self {
            Self { ends: Links::new() }
        }
    }

    /// Forgets the nodes without touching them, for a forked child.
    pub fn clear(&self) {
        self.ends.clear();
    }

    fn follow(&self, link: *const T) -> Option<&T> {
        // SAFETY: the list's links are null or lead to its nodes, which `push` keeps in place.
        unsafe { link.as_ref() }
    }

    /// The links of the node at `link`, or the list's own beyond either end.
    fn links_at(&self, link: *const T) -> &Links<T> {
        self.follow(link).map_or(&self.ends, T::links)
    }

    pub fn is_empty(&self) -> bool {
        self.ends.next.get().is_null()
    }

    pub fn first(&self) -> Option<&T> {
        self.follow(self.ends.next.get())
    }

    /// The caller may remove the node that it was last given.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        // `successors` reads a node's link before it yields the node.
        iter::successors(self.first(), |node| self.follow(node.links().next.get()))
    }

    /// # Safety
    /// `node` must be in no list. It must stay in place, and be passed to no other list, until it
    /// has been removed from this one and no reference to it is in use.
    pub unsafe fn push(&self, node: &T) {
        let last = self.ends.previous.replace(node);
        node.links().previous.set(last);
        self.links_at(last).next.set(node);
    }

    /// False if `node` has been removed already.
    pub fn remove(&self, node: &T) -> bool {
        let links = node.links();
        let (previous, next) = (links.previous.get(), links.next.get());
        if !ptr::eq(self.links_at(previous).next.get(), node) {
            return false;
        }
        self.links_at(previous).next.set(next);
        self.links_at(next).previous.set(previous);
        links.clear();
        true
    }
}

impl<T: Node> Default for WaitList<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Shows no waiters, as the lock may not be held.
impl<T> fmt::Debug for WaitList<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("WaitList").finish_non_exhaustive()
    }
}
