//! Keeps waiters from yielding, napping and reading the clock where the process may have forbidden
//! it, as glibc's locks do none of those.
//!
//! A filter that the program installs through libc is seen on its way, and asked. One that the
//! process inherited cannot be read: see `parkline::sys::sandbox`.

mod filter;

use core::ffi::{c_int, c_long};
use core::mem::transmute;

use libc::{FUTEX_PRIVATE_FLAG, SYS_futex, SYS_seccomp, sock_fprog};
use parkline::sys::clock::MILLISECOND;
use parkline::sys::sandbox::Confinement;
use parkline::sys::thread::Extra;
use parkline::sys::{futex, setting, vdso};

use self::filter::Filter;
use crate::loader::take_libcs_place;
use crate::lookup::next_syscall;
use crate::process::warn;

const SLEEP: Option<u32> = Some((libc::FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG) as u32);
const LOOK: Option<u32> = Some((libc::FUTEX_CMP_REQUEUE | FUTEX_PRIVATE_FLAG) as u32);

/// Call before waiters may spin.
pub fn at_load() {
    let yields = setting(c"PARKLINE_YIELD");
    if yields == Some(c"1") {
        return Extra::Advice.forbid();
    }
    if yields == Some(c"0") {
        Extra::Yield.forbid();
    }
    Confinement::read().heed();
}

watch! {
    fn prctl(option: c_int) {
        heed_counter_ban(option);
        if option == libc::PR_SET_SECCOMP {
            return confine_by_prctl as *const () as usize;
        }
    }
}

/// Call with the option of a `prctl`, which may make reading the time-stamp counter fault.
pub fn heed_counter_ban(option: c_int) {
    if option == libc::PR_SET_TSC {
        vdso::ask_the_kernel();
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
pub unsafe extern "C" fn confine_by_syscall(
    number: c_long,
    a: usize,
    b: usize,
    program: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    let (is_filter, flags) = match number as c_int == SYS_seccomp as c_int {
        true => (a as u32 == libc::SECCOMP_SET_MODE_FILTER, b as u64),
        false => (b == libc::SECCOMP_MODE_FILTER as usize, 0),
    };
    // SAFETY: the caller keeps its contract.
    unsafe {
        let call = || next_syscall()(number, a, b, program, d, e, f);
        if is_filter { install(program, flags, call) } else { call() }
    }
}

/// Makes the `call` that installs a filter. The extras stop meanwhile, because the program is safe to
/// read only once the kernel has accepted it.
///
/// # Safety
/// Unless `call` returns -1, `program` must be the address of a valid `sock_fprog`.
unsafe fn install(program: usize, flags: u64, call: impl FnOnce() -> c_long) -> c_long {
    /// A thread that is stopped inside an extra must not hold up the program for good.
    const NAPS: u32 = 200;
    // The filter may forbid `mprotect`, which a later search would need.
    take_libcs_place();
    Extra::ALL.into_iter().for_each(Extra::forbid);
    if flags & libc::SECCOMP_FILTER_FLAG_TSYNC != 0 {
        // The filter will apply at once to threads that have already decided on one.
        for _ in (0..NAPS).take_while(|_| Extra::is_any_under_way()) {
            futex::pause_for(MILLISECOND);
        }
    }
    let result = call();
    // SAFETY: the caller's promise.
    let filter = (result != -1).then(|| unsafe {
        let program = (program as *const sock_fprog).read_unaligned();
        Filter(core::slice::from_raw_parts(program.filter, program.len.into()))
    });
    let is_allowed = |extra: &Extra| filter.is_none_or(|filter| allows(filter, *extra));
    Extra::ALL.into_iter().filter(is_allowed).for_each(Extra::allow);
    if filter.is_some_and(|filter| suits_only_glibc(filter) && may_warn(filter)) {
        warn(
            "parkline: this program's seccomp filter forbids a futex operation that parkline needs, \
             so a lock that has to wait may end it; run it without parkline\n",
        );
    }
    result
}

fn allows(filter: Filter, extra: Extra) -> bool {
    let allows = |number, arguments: &[_]| filter.allows(number, arguments) == Some(true);
    match extra {
        Extra::Yield => allows(libc::SYS_sched_yield, &[Some(0); 6]),
        Extra::Timer => allows(libc::SYS_restart_syscall, &[]) && allows(SYS_futex, &[None, SLEEP]),
        // Only loading uses these.
        Extra::Advice => true,
        Extra::Look => allows(SYS_futex, &[None, LOOK]),
        Extra::Clock => [libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME]
            .into_iter()
            .all(|clock| allows(libc::SYS_clock_gettime, &[Some(clock as u32)])),
    }
}

/// Whether a filter picks among the futex operations, and leaves out the one that parkline sleeps in.
fn suits_only_glibc(filter: Filter) -> bool {
    let wake = Some((libc::FUTEX_WAKE | FUTEX_PRIVATE_FLAG) as u32);
    [wake, SLEEP].map(|operation| filter.allows(SYS_futex, &[None, operation]))
        == [Some(true), Some(false)]
}

fn may_warn(filter: Filter) -> bool {
    filter.allows(libc::SYS_write, &[Some(libc::STDERR_FILENO as u32)]) == Some(true)
}
