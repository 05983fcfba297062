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
const DT_GNU_HASH: usize = 0x6fff_fef5;

/// The vDSO's function, or 0 to make the system call.
static CLOCK_GETTIME: AtomicUsize = AtomicUsize::new(0);

/// Looks the function up. `getauxval` may set `errno`.
pub fn find_clock() {
    // An aarch64 kernel may have only the second table.
    let found = look_up(DT_HASH).or_else(|| look_up(DT_GNU_HASH));
    CLOCK_GETTIME.store(found.unwrap_or(0), Relaxed);
}

/// From now on, the kernel reads the clocks. The vDSO faults in a thread that has forbidden itself
/// the processor's counter.
pub fn ask_the_kernel() {
    CLOCK_GETTIME.store(0, Relaxed);
}

/// The function's address. Only a hash table, of kind `hash`, tells where the symbols end.
fn look_up(hash: usize) -> Option<usize> {
    // SAFETY: the entry is 0 or the kernel's own ELF image, which is well formed and stays mapped.
    unsafe {
        let image = libc::getauxval(libc::AT_SYSINFO_EHDR) as usize;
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
        let words = table(hash)? as *const u32;
        let count = if hash == DT_HASH { *words.add(1) as usize } else { count_gnu_symbols(words) };
        core::slice::from_raw_parts(table(DT_SYMTAB)? as *const Elf64_Sym, count)
            .iter()
            .find(|symbol| CStr::from_ptr((names + symbol.st_name as usize) as *const _) == NAME)
            .map(|symbol| bias.wrapping_add(symbol.st_value as usize))
    }
}

/// The number of symbols: the last one ends the chain that starts latest.
///
/// # Safety
/// `table` must be a well-formed `DT_GNU_HASH` table.
unsafe fn count_gnu_symbols(table: *const u32) -> usize {
    const ENDS_CHAIN: u32 = 1;
    // SAFETY: the header is followed by the filter, the buckets, and a word for each hashed symbol.
    unsafe {
        let header = table.cast::<[u32; 4]>();
        let [bucket_count, first_hashed, filter_words, _] = (*header).map(|field| field as usize);
        let buckets = header.add(1).cast::<u64>().add(filter_words).cast::<u32>();
        let chains = buckets.add(bucket_count);
        let mut last = (0..bucket_count).map(|i| *buckets.add(i) as usize).max().unwrap_or(0);
        if last < first_hashed {
            return first_hashed;
        }
        while *chains.add(last - first_hashed) & ENDS_CHAIN == 0 {
            last += 1;
        }
        last + 1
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_hash_table_leads_to_the_clock() {
        // SAFETY: the names are C strings, and a null handle is not used.
        let expected = unsafe {
            let vdso =
                libc::dlopen(c"linux-vdso.so.1".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
            (!vdso.is_null()).then(|| libc::dlsym(vdso, NAME.as_ptr()) as usize)
        };
        let found: Vec<_> = [DT_HASH, DT_GNU_HASH].into_iter().filter_map(look_up).collect();
        assert_eq!((found.first().copied(), found.last().copied()), (expected, expected));
    }

    #[test]
    fn a_gnu_table_counts_to_the_end_of_its_last_chain() {
        // Symbols 0 and 1 are not hashed; the chains are 4 to 6, none, and 2 to 3.
        let table = [3, 2, 1, 0, !0, !0, 4, 0, 2, 8, 9, 6, 4, 5];
        let empty = [1, 2, 1, 0, 0, 0, 0];
        // SAFETY: both are well formed.
        let counts = [table.as_ptr(), empty.as_ptr()].map(|it| unsafe { count_gnu_symbols(it) });
        assert_eq!(counts, [7, 2]);
    }
}
