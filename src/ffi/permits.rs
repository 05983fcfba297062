//! Owned permits.

use core::ffi::{c_char, c_int, c_uint};
use std::sync::Arc;

use libc::{clockid_t, mode_t, timespec};

use super::named_sem::name_bytes;
use super::support::{self, error_number};
use crate::permits::{self, Error, OpenOptions, Permits};
use crate::sys::Errno;
use crate::sys::clock::{Clock, Deadline};

/// The most permits that one name can have.
pub const PARKLINE_PERMITS_MAX: c_uint = 1024;
const _: () = assert!(PARKLINE_PERMITS_MAX == permits::MAX_PERMITS);

/// An open, named set of permits: a semaphore whose units come back when their holder dies.
///
/// A permit belongs to one handle in one process, and any thread may release it. It comes back if
/// the process ends or calls `exec`, but not if it is only stopped. A forked child may use the
/// handles that it inherits, but holds none of its parent's permits. Waiters are served first
/// come, first served; one that is stopped when its turn comes is passed until it runs again.
///
/// The functions return 0 or an error number. None is a cancellation point or async-signal-safe,
/// and signals do not end a wait. A handle keeps one descriptor, and the process one more. It goes on
/// working if the program closes them between calls, or gives up the right to open the file. If the
/// file is deleted, its holders still count. If it is cut short, calls fail with `EBADMSG`.
pub struct parkline_permits_t(Permits);

/// Runs `body` on a caller's name.
///
/// # Safety
/// `name` must be null or a C string.
unsafe fn with_name(name: *const c_char, body: impl FnOnce(&str) -> Result<(), Error>) -> c_int {
    // SAFETY: the caller passes a C string.
    let name = unsafe { name_bytes(name) }.ok().and_then(|name| str::from_utf8(name).ok());
    keeping_errno(|| name.ok_or(Error::BadName).and_then(body))
}

/// The error number from `body`, with `errno` as it was before.
fn keeping_errno(body: impl FnOnce() -> Result<(), Error>) -> c_int {
    error_number(crate::sys::keeping_errno(|| body().map_err(|error| error.errno())))
}

/// Hands permits to the caller, or returns `otherwise` if they have not come by `end`.
///
/// # Safety
/// `permits` must be an open handle, and `indices` have room for `weight` integers.
unsafe fn hand_over(
    permits: *mut parkline_permits_t,
    indices: *mut c_uint,
    weight: c_uint,
    end: Option<Deadline>,
    otherwise: Errno,
) -> c_int {
    // SAFETY: the caller's promise.
    match crate::sys::keeping_errno(|| unsafe { (*permits).0.acquire_until(weight, end) }) {
        Ok(Some(permit)) => {
            // SAFETY: there are `weight` of them.
            permit
                .indices()
                .enumerate()
                .for_each(|(at, index)| unsafe { *indices.add(at) = index });
            let result = if permit.previous_holder_died() { libc::EOWNERDEAD } else { 0 };
            permit.keep();
            result
        }
        Ok(None) => otherwise,
        Err(error) => error.errno(),
    }
}

/// Opens the permits called `name`, and stores a new handle in `*permits`.
///
/// With `O_CREAT` in `flags`, a missing name is created with `count` permits and the permissions
/// `mode` less the umask (0600 keeps it private); with `O_EXCL` too, it must be missing. Without
/// `O_CREAT`, `mode` and `count` are ignored.
///
/// Fails with `EINVAL` (other flags, or a name that is empty, not UTF-8, or holds a control
/// character or a slash after its start), `ENAMETOOLONG`, `ERANGE` (`count` is not from 1 to
/// `PARKLINE_PERMITS_MAX`), `EEXIST` (`O_EXCL`, or the name has another count), `EBADMSG` (not a
/// permits file), `ENOTSUP` (a newer format, or an older one in use), `ELOOP` (a symbolic link), or as `open` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_open(
    permits: *mut *mut parkline_permits_t,
    name: *const c_char,
    flags: c_int,
    mode: mode_t,
    count: c_uint,
) -> c_int {
    if flags & !(libc::O_CREAT | libc::O_EXCL) != 0 {
        return libc::EINVAL;
    }
    let mut options = OpenOptions::new();
    if flags & libc::O_CREAT != 0 {
        options = options.create(count).exclusive(flags & libc::O_EXCL != 0).mode(mode);
    }
    // SAFETY: the caller passes a C string and a writable pointer.
    unsafe {
        with_name(name, |name| {
            *permits = Arc::into_raw(Arc::new(parkline_permits_t(options.open(name)?))).cast_mut();
            Ok(())
        })
    }
}

/// Frees a handle that no thread waits on. Permits that it still has come back as if their holder
/// had died. Returns 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_close(permits: *mut parkline_permits_t) -> c_int {
    keeping_errno(|| {
        // SAFETY: the caller gives up a handle from `parkline_permits_open`.
        unsafe { Arc::decrement_strong_count(permits) };
        Ok(())
    })
}

/// Removes a name. Open handles go on sharing its permits, apart from any new set of that name.
/// Fails with `ENOENT`, `EACCES`, `EINVAL` or `ENAMETOOLONG`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_unlink(name: *const c_char) -> c_int {
    // SAFETY: the caller passes a C string.
    unsafe { with_name(name, Permits::unlink) }
}

/// Waits for a permit, and stores its number, from 0, in `*index`.
///
/// Returns 0, or `EOWNERDEAD` if the last holder of that permit died with it: either way the caller
/// now holds it. A forked child's first acquire may fail as `open` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_acquire(
    permits: *mut parkline_permits_t,
    index: *mut c_uint,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_permits_acquire_many(permits, index, 1) }
}

/// `parkline_permits_acquire`, but fails with `EAGAIN` if living holders have every permit that no
/// waiter is due.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_tryacquire(
    permits: *mut parkline_permits_t,
    index: *mut c_uint,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_permits_tryacquire_many(permits, index, 1) }
}

/// `parkline_permits_clockacquire` on `CLOCK_REALTIME`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_timedacquire(
    permits: *mut parkline_permits_t,
    index: *mut c_uint,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_permits_clockacquire(permits, index, libc::CLOCK_REALTIME, deadline) }
}

/// `parkline_permits_acquire` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
/// Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_clockacquire(
    permits: *mut parkline_permits_t,
    index: *mut c_uint,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { parkline_permits_clockacquire_many(permits, index, 1, clock, deadline) }
}

/// Waits for `weight` permits, takes them at once, and stores their numbers in `indices`, lowest
/// first. Release each. Nobody who comes later goes first.
///
/// Returns 0, or `EOWNERDEAD` if the last holder of any of them died with it. Fails with `ERANGE` if
/// `weight` is 0, or is or becomes more than there are.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_acquire_many(
    permits: *mut parkline_permits_t,
    indices: *mut c_uint,
    weight: c_uint,
) -> c_int {
    // SAFETY: the caller passes an open handle and room for the numbers.
    unsafe { hand_over(permits, indices, weight, None, libc::ETIMEDOUT) }
}

/// `parkline_permits_acquire_many`, but fails with `EAGAIN` instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_tryacquire_many(
    permits: *mut parkline_permits_t,
    indices: *mut c_uint,
    weight: c_uint,
) -> c_int {
    let past = Deadline { clock: Clock::Monotonic, at: 0 };
    // SAFETY: the caller passes an open handle and room for the numbers.
    unsafe { hand_over(permits, indices, weight, Some(past), libc::EAGAIN) }
}

/// `parkline_permits_acquire_many` until a deadline, as in `parkline_permits_clockacquire`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_clockacquire_many(
    permits: *mut parkline_permits_t,
    indices: *mut c_uint,
    weight: c_uint,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller passes an open handle, room for the numbers and a deadline.
    unsafe {
        match support::deadline(clock, deadline) {
            Ok(end) => hand_over(permits, indices, weight, Some(end), libc::ETIMEDOUT),
            Err(error) => error,
        }
    }
}

/// Gives back permit `index`. Fails with `EPERM` unless this handle holds it in this process.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_release(
    permits: *mut parkline_permits_t,
    index: c_uint,
) -> c_int {
    // SAFETY: the caller passes an open handle. The extra reference lets the thread that takes the
    // permit next close that handle while this call is still on its way out.
    let handle = unsafe {
        Arc::increment_strong_count(permits);
        Arc::from_raw(permits)
    };
    if handle.0.release(index) { 0 } else { libc::EPERM }
}

/// Stores how many permits no living holder has in `*available`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_permits_getvalue(
    permits: *mut parkline_permits_t,
    available: *mut c_uint,
) -> c_int {
    // SAFETY: the caller passes an open handle and a writable integer.
    keeping_errno(|| unsafe { (*permits).0.available().map(|count| *available = count) })
}
