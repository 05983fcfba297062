//! Waits for a cancellation signal that is still on its way when a cancellable sleep ends.
//!
//! `pthread_cancel` sees the sleeper's asynchronous window, marks the thread, and then sends a signal.
//! Before 2.41, glibc acts on that signal inside any later system call, even with cancellation
//! disabled. Its own windows wait for the signal as they close; `pthread_setcanceltype` does not.
//!
//! The mark is in the word of the thread's control block that also holds its cancel state. No
//! interface gives that word, so it is found by changing the state and seeing what changed.

use core::ffi::c_int;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::cancel::Cancel;
use super::clock::{MILLISECOND, Nanos};

/// The words that are searched. A control block has nearly twice as many.
const WORDS: usize = 256;
const UNKNOWN: usize = usize::MAX;
const DISABLE: c_int = 1;
/// In that word: the thread is exiting, and will never act on a mark.
const EXITING: u32 = 1 << 4;
/// The canceller may be stopped before it sends the signal, so the wait for that has an end.
const NAP: Nanos = MILLISECOND;
const NAPS: u32 = 1000;

static INDEX: AtomicUsize = AtomicUsize::new(UNKNOWN);

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

fn word(index: usize) -> u32 {
    // SAFETY: a `pthread_t` is the address of the control block, and `index` is below `WORDS`.
    unsafe { &*(libc::pthread_self() as *const AtomicU32).add(index) }.load(Relaxed)
}

/// Runs `body` with cancellation disabled. `None` if it already was.
fn while_disabled<R>(body: impl FnOnce() -> R) -> Option<R> {
    let mut old = 0;
    // SAFETY: sets this thread's state, and then puts it back.
    unsafe { pthread_setcancelstate(DISABLE, &mut old) };
    let result = (old != DISABLE).then(body);
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(old, &mut old) };
    result
}

/// The one word that follows the cancel state, there and back.
#[cold]
#[inline(never)]
fn search() -> Option<usize> {
    let disabled: [u32; WORDS] = while_disabled(|| core::array::from_fn(word))?;
    let mut changed = (0..WORDS).filter(|&index| word(index) != disabled[index]);
    let index = changed.next().filter(|_| changed.next().is_none())?;
    (while_disabled(|| word(index))? == disabled[index]).then(|| INDEX.store(index, Relaxed))?;
    Some(index)
}

/// Runs `sleep`, which opens the window. If the thread was marked meanwhile, it is cancelled here.
pub fn around<R>(cancel: Cancel, pause_for: fn(Nanos), sleep: impl FnOnce() -> R) -> R {
    let known = Some(INDEX.load(Relaxed)).filter(|&index| index != UNKNOWN);
    let Some(index) = known.or_else(search) else { return sleep() };
    let before = word(index);
    let result = sleep();
    let is_marked = || word(index) & !before != 0;
    if before & EXITING == 0 && is_marked() && while_disabled(|| ()).is_some() {
        for _ in (0..NAPS).take_while(|_| is_marked()) {
            cancel.test();
            pause_for(NAP);
        }
    }
    result
}
