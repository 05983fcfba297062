//! Tells a new mutex from the old one at its address, when no call has made or destroyed either, as
//! with a `std::mutex` on the stack.
//!
//! parkline's mutexes count their unlocks, so the count is 0 only during the first hold. A trial at
//! load finds that word. glibc's mutexes have none.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{c_int, pthread_mutex_t};
use parkline_trace::Kind;

use crate::object::{Object, is_ordinary, word};

next! {
    fn pthread_mutex_lock(*mut pthread_mutex_t) -> c_int;
    fn pthread_mutex_unlock(*mut pthread_mutex_t) -> c_int;
}

const WORDS: usize = size_of::<pthread_mutex_t>() / size_of::<u32>();

/// The offset of the count, or 0 if there is none.
static COUNT: AtomicUsize = AtomicUsize::new(0);

pub fn at_load() {
    let mut mutex = libc::PTHREAD_MUTEX_INITIALIZER;
    let mutex = &raw mut mutex;
    // SAFETY: the mutex is initialized, and the words are its own.
    let [first, second, third] = [(); 3].map(|()| unsafe {
        next::pthread_mutex_lock()(mutex);
        let words: [u32; WORDS] = core::array::from_fn(|at| word(mutex, at * size_of::<u32>()));
        next::pthread_mutex_unlock()(mutex);
        words
    });
    let counts = |&at: &usize| first[at] == 0 && second[at] != 0 && third[at] > second[at];
    COUNT.store((0..WORDS).find(counts).unwrap_or(0) * size_of::<u32>(), Relaxed);
}

/// Whether the lock has never been unlocked, if it keeps a count. One that wraps says so too, which
/// can only lose a warning.
///
/// # Safety
/// The caller must hold the object.
pub unsafe fn is_first_hold(object: Object) -> Option<bool> {
    let (mutex, count) = (object.address as *mut pthread_mutex_t, COUNT.load(Relaxed));
    // SAFETY: a mutex that is held is there, and the offset is that of one of its words.
    unsafe {
        let counts = object.kind == Kind::Mutex && count != 0 && is_ordinary(mutex);
        counts.then(|| word(mutex, count) == 0)
    }
}
