//! libc's `syscall`. Futex waits and seccomp filters are of interest, and all else goes straight on.

use core::ffi::{c_int, c_long};

use libc::{SYS_futex, SYS_prctl, SYS_seccomp};

use crate::{futex, seccomp};

watch! {
    fn syscall(number: c_int, first: c_int, second: c_int) {
        let number = c_long::from(number);
        if number == SYS_futex && futex::is_served(second) {
            return futex::wait as *const () as usize;
        }
        if number == SYS_prctl {
            seccomp::heed_counter_ban(first);
        }
        if number == SYS_seccomp || number == SYS_prctl && first == libc::PR_SET_SECCOMP {
            return seccomp::confine_by_syscall as *const () as usize;
        }
    }
}
