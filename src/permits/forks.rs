//! What the process's handles share, and how a `fork` finds it whole.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::raw::fork_lock::ForkLock;
use crate::sys::Errno;
use crate::sys::shm::Folder;

/// Held while a holder's description has a descriptor, which a `fork` would copy.
pub(super) static JOINING: ForkLock = ForkLock::new();

fn hold_up_forks_while_joining() {
    extern "C" fn lock() {
        JOINING.lock();
    }
    extern "C" fn unlock() {
        JOINING.unlock();
    }
    // Not a `Once`, which a child forked half-way would wait on for ever.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    JOINING.with(|| {
        if !REGISTERED.swap(true, Relaxed) {
            // SAFETY: the handlers only touch the lock, which a child finds free.
            unsafe { libc::pthread_atfork(Some(lock), Some(unlock), None) };
        }
    });
}

/// Runs `body` on data that no `fork` may find locked or half changed.
pub(super) fn between_forks<T, R>(data: &Mutex<T>, body: impl FnOnce(&mut T) -> R) -> R {
    JOINING.with(|| body(&mut data.lock().unwrap_or_else(PoisonError::into_inner)))
}

pub(super) fn folder() -> Result<&'static Folder, Errno> {
    static KNOWN: Mutex<Vec<&Folder>> = Mutex::new(Vec::new());
    hold_up_forks_while_joining();
    between_forks(&KNOWN, Folder::find)
}
