//! Named semaphores.

use core::ffi::{CStr, c_char, c_int, c_uint};

use libc::mode_t;

use super::sem::parkline_sem_t;
use super::support::{fail_with_errno, minus_one};
use crate::raw::named_semaphore::{self, Accept};
use crate::sys::Errno;
use crate::sys::shm::Creation;

/// The bytes of a caller's name, or `EINVAL` for a null pointer.
pub(super) unsafe fn name_bytes<'a>(name: *const c_char) -> Result<&'a [u8], Errno> {
    // SAFETY: the caller passes null or a C string.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes()).ok_or(libc::EINVAL)
}

/// `sem_open`, for this door and the preload's.
pub unsafe fn open(
    name: *const c_char,
    flags: c_int,
    mode: mode_t,
    value: c_uint,
    accept: Accept,
) -> *mut parkline_sem_t {
    let creation = Creation::from_flags(flags, mode);
    // SAFETY: the caller passes a C string.
    let name = unsafe { name_bytes(name) };
    match name.and_then(|name| named_semaphore::open(name, creation, value, accept)) {
        Ok(semaphore) => semaphore.as_ptr().cast(),
        Err(error) => {
            fail_with_errno(error);
            core::ptr::null_mut()
        }
    }
}

/// `named_sem.h` declares this as variadic, which stable Rust cannot define. Both architectures
/// pass variadic integers in the same registers as named ones, and the last two arguments count
/// only with `O_CREAT`.
///
/// cbindgen:ignore
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_open(
    name: *const c_char,
    flags: c_int,
    mode: mode_t,
    value: c_uint,
) -> *mut parkline_sem_t {
    // SAFETY: the same contract.
    unsafe { open(name, flags, mode, value, Accept::Shared) }
}

/// Undoes one `parkline_sem_open`; the last close unmaps the semaphore. Its value and name remain.
/// Returns 0, or -1 with `errno` set to `EINVAL` if `sem` is not an open named semaphore.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_close(sem: *mut parkline_sem_t) -> c_int {
    // SAFETY: the caller is done with this open of the semaphore.
    minus_one(unsafe { named_semaphore::close(sem.cast()) })
}

/// Removes a semaphore's name. Processes that have it open go on using it.
/// Returns 0, or -1 with `errno` set to `ENOENT`, `EACCES` or `ENAMETOOLONG`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn parkline_sem_unlink(name: *const c_char) -> c_int {
    // SAFETY: the caller passes a C string.
    minus_one(unsafe { name_bytes(name) }.and_then(named_semaphore::unlink))
}
