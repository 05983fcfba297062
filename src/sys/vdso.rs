//! Reads clocks without libc, whose `clock_gettime` another preload may replace with one that
//! locks a mutex or stands still.

use core::ffi::c_int;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{clockid_t, timespec};

use super::elf::{Name, Object};
use crate::arch;

const NAME: &str = if cfg!(target_arch = "x86_64") {
    "__vdso_clock_gettime\0"
} else {
    "__kernel_clock_gettime\0"
};

/// The vDSO's function, or 0 to make the system call.
static CLOCK_GETTIME: AtomicUsize = AtomicUsize::new(0);

/// Looks the function up. `getauxval` may set `errno`.
pub fn find_clock() {
    let found = Object::vdso().and_then(|vdso| Some(vdso.definition(Name::fixed(NAME))?.address()));
    CLOCK_GETTIME.store(found.unwrap_or(0), Relaxed);
}

/// From now on, the kernel reads the clocks. The vDSO faults in a thread that has forbidden itself
/// the processor's counter.
pub fn ask_the_kernel() {
    CLOCK_GETTIME.store(0, Relaxed);
}

/// The time on the real-time or the monotonic clock.
#[inline]
pub fn clock_gettime(clock: clockid_t) -> timespec {
    type Function = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both ways take a clock and a writable `timespec`.
    let failed = unsafe {
        match CLOCK_GETTIME.load(Relaxed) {
            0 => {
                let args = [clock as usize, &raw mut time as usize, 0, 0, 0, 0];
                arch::syscall(libc::SYS_clock_gettime, args) != 0
            }
            found => core::mem::transmute::<usize, Function>(found)(clock, &mut time) != 0,
        }
    };
    if failed {
        super::broken();
    }
    time
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_is_where_the_loader_finds_it() {
        // SAFETY: the names are C strings, and a null handle is not used.
        let expected = unsafe {
            let vdso =
                libc::dlopen(c"linux-vdso.so.1".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
            (!vdso.is_null()).then(|| libc::dlsym(vdso, NAME.as_ptr().cast()) as usize)
        };
        find_clock();
        assert_eq!(CLOCK_GETTIME.load(Relaxed), expected.unwrap_or(0));
    }
}
