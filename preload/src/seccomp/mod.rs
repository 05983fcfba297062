//! Keeps waiters from calling `sched_yield` where a seccomp filter may forbid it, as glibc's locks
//! never call it.
//!
//! A filter that the program installs through libc is seen on its way, and asked. One that the
//! process inherited cannot be read, and is judged by who could have installed it.

mod filter;

use core::ffi::{c_int, c_long};
use core::mem::transmute;

use libc::{FUTEX_PRIVATE_FLAG, SYS_futex, SYS_prctl, SYS_seccomp, sock_fprog};
use parkline::sys::clock::MILLISECOND;
use parkline::sys::{futex, thread};

use self::filter::Filter;
use crate::process::{setting, warn};

/// Call before waiters may spin.
pub fn at_load() {
    let yields = match setting(c"PARKLINE_YIELD").map(|value| value.to_bytes()) {
        Some(b"0") => false,
        Some(b"1") => true,
        _ => !has_inherited_a_sandbox(),
    };
    if !yields {
        thread::forbid_yields();
    }
}

/// A sandbox that is made for one program sets `no_new_privs`, as it must without privileges. A
/// container's default filter comes without that flag, and allows `sched_yield`.
fn has_inherited_a_sandbox() -> bool {
    // SAFETY: both options only ask.
    let ask =
        |option| unsafe { parkline::arch::syscall(SYS_prctl, [option as usize, 0, 0, 0, 0, 0]) };
    // A kernel without seccomp gives `EINVAL`. Any other error comes from a filter.
    ![0, -libc::EINVAL as isize].contains(&ask(libc::PR_GET_SECCOMP))
        && ask(libc::PR_GET_NO_NEW_PRIVS) != 0
}

watch! {
    fn prctl(option: c_int) = c"prctl" {
        if option == libc::PR_SET_SECCOMP {
            return confine_by_prctl as *const () as usize;
        }
    }

    fn syscall(number: c_int, first: c_int) = c"syscall" {
        let number = c_long::from(number);
        if number == SYS_seccomp || number == SYS_prctl && first == libc::PR_SET_SECCOMP {
            return confine_by_syscall as *const () as usize;
        }
    }
}

/// # Safety
/// As for `prctl` with `PR_SET_SECCOMP`.
unsafe extern "C" fn confine_by_prctl(
    option: c_int,
    mode: usize,
    program: usize,
    d: usize,
    e: usize,
) -> c_int {
    type Prctl = unsafe extern "C" fn(c_int, ...) -> c_int;
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    unsafe {
        let call = || transmute::<usize, Prctl>(prctl::next())(option, mode, program, d, e).into();
        if mode == libc::SECCOMP_MODE_FILTER as usize {
            install(program, 0, call) as c_int
        } else {
            call() as c_int
        }
    }
}

/// # Safety
/// As for `syscall` with `SYS_seccomp`, or with `SYS_prctl` and `PR_SET_SECCOMP`.
unsafe extern "C" fn confine_by_syscall(
    number: c_long,
    a: usize,
    b: usize,
    program: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    type Syscall = unsafe extern "C" fn(c_long, ...) -> c_long;
    let (is_filter, flags) = match number as c_int == SYS_seccomp as c_int {
        true => (a as u32 == libc::SECCOMP_SET_MODE_FILTER, b as u64),
        false => (b == libc::SECCOMP_MODE_FILTER as usize, 0),
    };
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    unsafe {
        let call = || transmute::<usize, Syscall>(syscall::next())(number, a, b, program, d, e, f);
        if is_filter { install(program, flags, call) } else { call() }
    }
}

/// Makes the `call` that installs a filter. Yields stop meanwhile, because the program is safe to
/// read only once the kernel has accepted it.
///
/// # Safety
/// Unless `call` returns -1, `program` must be the address of a valid `sock_fprog`.
unsafe fn install(program: usize, flags: u64, call: impl FnOnce() -> c_long) -> c_long {
    /// A thread that is stopped inside a yield must not hold up the program for good.
    const NAPS: u32 = 200;
    thread::forbid_yields();
    if flags & libc::SECCOMP_FILTER_FLAG_TSYNC != 0 {
        // The filter will apply at once to threads that have already decided to yield.
        for _ in (0..NAPS).take_while(|_| thread::is_anyone_yielding()) {
            futex::pause_for(MILLISECOND);
        }
    }
    let result = call();
    // SAFETY: the caller's promise.
    let filter = (result != -1).then(|| unsafe {
        let program = (program as *const sock_fprog).read_unaligned();
        Filter(core::slice::from_raw_parts(program.filter, program.len.into()))
    });
    if filter.is_none_or(|filter| filter.allows(libc::SYS_sched_yield, &[Some(0); 6]) == Some(true))
    {
        thread::allow_yields();
    }
    if filter.is_some_and(|filter| suits_only_glibc(filter) && may_warn(filter)) {
        warn(
            "parkline: this program's seccomp filter forbids a futex operation that parkline needs, \
             so a lock that has to wait may end it; run it without parkline\n",
        );
    }
    result
}

/// Whether a filter picks among the futex operations, and leaves out one of parkline's.
fn suits_only_glibc(filter: Filter) -> bool {
    let allows = |operation| {
        filter.allows(SYS_futex, &[None, Some((operation | FUTEX_PRIVATE_FLAG) as u32)])
    };
    allows(libc::FUTEX_WAKE) == Some(true)
        && [libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAKE_BITSET].map(allows).contains(&Some(false))
}

fn may_warn(filter: Filter) -> bool {
    filter.allows(libc::SYS_write, &[Some(libc::STDERR_FILENO as u32)]) == Some(true)
}
