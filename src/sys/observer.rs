//! Tells the recorder of `parkline profile`, if that is loaded, what this copy's locks do.
//!
//! A mutex reports its holders. Any other object reports only its sleeps and wake-ups. The preload
//! reports nothing, as the recorder wraps its functions.

use core::ffi::c_int;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The recorder's `parkline_observe_1`, or 0. Another [`Event`] needs another name.
static HOOK: AtomicUsize = AtomicUsize::new(0);

/// In an event's detail.
pub const HAS_DEADLINE: usize = 1 << 32;
pub const IS_SHARED: usize = 1 << 33;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Event {
    /// The detail is how many calls lie between the program and the one that tells.
    Locked,
    Unlocking,
    AwaitingMutex,
    /// The detail is 1 if the wait has got the mutex.
    AwaitedMutex,
    /// For this and the next, the detail's low half is the value that the word should have.
    Sleeping,
    Slept,
    Waking,
}

/// # Safety
/// `hook` must be the address of the recorder's function.
pub unsafe fn connect(hook: usize) {
    HOOK.store(hook, Relaxed);
}

#[inline(always)]
pub fn is_on() -> bool {
    HOOK.load(Relaxed) != 0
}

#[inline(always)]
pub fn tell(event: Event, address: usize, detail: usize) {
    type Hook = unsafe extern "C" fn(Event, usize, usize) -> c_int;
    if let hook @ 1.. = HOOK.load(Relaxed) {
        core::hint::cold_path();
        // SAFETY: the promise to `connect`. The recorder touches no object.
        unsafe { core::mem::transmute::<usize, Hook>(hook)(event, address, detail) };
    }
}
