//! A program's own futex waits, made through libc's `syscall`.
//!
//! The policy for events only delays the start of such a call, until the word has changed. The call
//! itself is always made, so its result and `errno` are the kernel's. Only the kernel reads the word,
//! since it may be unmapped at any moment.

use core::ffi::{c_int, c_long};

use libc::{FUTEX_CLOCK_REALTIME, FUTEX_PRIVATE_FLAG, FUTEX_WAIT, FUTEX_WAIT_BITSET, timespec};
use parkline::arch::{self, AtomicU32};
use parkline::raw::spin;
use parkline::sys::clock::{Clock, Deadline};
use parkline::sys::futex::{Futex, Scope};
use parkline::sys::setting;
use parkline::sys::thread::Extra;

use crate::host;
use crate::lookup::next_syscall;

const WAIT_REALTIME: c_int = FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME;

pub fn at_load() {
    if setting(c"PARKLINE_FUTEX") == Some(c"0") || !host::may_be_served() {
        Extra::Look.forbid();
    }
}

/// Whether a futex call with this operation should go to [`wait`].
#[inline]
pub fn is_served(operation: c_int) -> bool {
    matches!(operation & !FUTEX_PRIVATE_FLAG, FUTEX_WAIT | FUTEX_WAIT_BITSET | WAIT_REALTIME)
        && Extra::Look.is_allowed()
        && spin::may_spin()
}

/// # Safety
/// As for `syscall`, with a futex operation that [`is_served`].
pub unsafe extern "C" fn wait(
    number: c_long,
    word: *const AtomicU32,
    operation: c_int,
    expected: u32,
    mut timeout: *const timespec,
    unused: usize,
    bitset: u32,
) -> c_long {
    let rest;
    if let Some(deadline) = deadline(operation, timeout) {
        // The word is only compared, which is quicker in private.
        // SAFETY: the program is about to wait on it.
        let futex = unsafe { Futex::from_ptr(word, Scope::Private) };
        let has_news = || Extra::Look.attempt(|| futex.look_for(expected)) != Some(true);
        spin::for_word(word.addr(), deadline, has_news);
        if let Some(deadline) = deadline.filter(|_| is_relative(operation)) {
            rest = Deadline { at: deadline.remaining(), ..deadline }.to_timespec();
            timeout = &rest;
        }
    }
    // SAFETY: these are the caller's arguments, but for the time that is left.
    unsafe { next_syscall()(number, word, operation, expected, timeout, unused, bitset) }
}

fn is_relative(operation: c_int) -> bool {
    operation & !FUTEX_PRIVATE_FLAG == FUTEX_WAIT
}

/// When the wait ends, if ever. `None` if the kernel refuses its `timeout`.
fn deadline(operation: c_int, timeout: *const timespec) -> Option<Option<Deadline>> {
    if timeout.is_null() {
        return Some(None);
    }
    // The kernel checks the timeout before it finds that this word is not 1.
    let word = AtomicU32::new(0);
    let trial = [(&raw const word).addr(), operation as usize, 1, timeout.addr(), 0, usize::MAX];
    // SAFETY: the kernel only reads. If it could read the timeout, so can we.
    let time = unsafe {
        (arch::syscall(libc::SYS_futex, trial) == -libc::EAGAIN as isize)
            .then(|| timeout.read_unaligned())?
    };
    let clock =
        if operation & FUTEX_CLOCK_REALTIME == 0 { Clock::Monotonic } else { Clock::Realtime };
    let given = Deadline::new(clock, &time).ok()?;
    Some(Some(if is_relative(operation) { Deadline::in_nanos(given.at) } else { given }))
}
