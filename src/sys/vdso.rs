//! Reads clocks without libc, whose `clock_gettime` another preload may replace with one that
//! locks a mutex or stands still.

use core::ffi::{CStr, c_int};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym, clockid_t, timespec};

use crate::arch;

const NAME: &CStr =
    if cfg!(target_arch = "x86_64") { c"__vdso_clock_gettime" } else { c"__kernel_clock_gettime" };
const DT_NULL: usize = 0;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;

/// The vDSO's function, or 0 to make the system call.
static CLOCK_GETTIME: AtomicUsize = AtomicUsize::new(0);

/// Looks the function up. `getauxval` may set `errno`.
pub fn find_clock() {
    // SAFETY: the entry is 0 or the address of the kernel's own ELF image.
    let found = unsafe { look_up(libc::getauxval(libc::AT_SYSINFO_EHDR) as usize) };
    CLOCK_GETTIME.store(found.unwrap_or(0), Relaxed);
}

unsafe fn look_up(image: usize) -> Option<usize> {
    // SAFETY: the image is well formed and mapped for good, so its tables point inside it.
    unsafe {
        let header = (image as *const Elf64_Ehdr).as_ref()?;
        let first = (image + header.e_phoff as usize) as *const Elf64_Phdr;
        let segments = core::slice::from_raw_parts(first, header.e_phnum.into());
        let segment = |kind| segments.iter().find(|segment| segment.p_type == kind);
        let load = segment(libc::PT_LOAD)?;
        let bias = (image + load.p_offset as usize).wrapping_sub(load.p_vaddr as usize);
        let dynamic = (image + segment(libc::PT_DYNAMIC)?.p_offset as usize) as *const [usize; 2];
        let table = |wanted| {
            let mut entries = (0..).map(|i| *dynamic.add(i)).take_while(|[tag, _]| *tag != DT_NULL);
            entries.find(|[tag, _]| *tag == wanted).map(|[_, address]| bias.wrapping_add(address))
        };
        let names = table(DT_STRTAB)?;
        let count = *(table(DT_HASH)? as *const u32).add(1) as usize;
        core::slice::from_raw_parts(table(DT_SYMTAB)? as *const Elf64_Sym, count)
            .iter()
            .find(|symbol| CStr::from_ptr((names + symbol.st_name as usize) as *const _) == NAME)
            .map(|symbol| bias.wrapping_add(symbol.st_value as usize))
    }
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
