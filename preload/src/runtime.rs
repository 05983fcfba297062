//! What a library needs in order to be preloaded into any program. The recorder shares this file.
//!
//! A release build has the first part in place of std's panic runtime and C's start files: see link.rs.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use libc::dl_phdr_info;

/// A panic is a broken invariant. Reporting it would allocate and lock, perhaps inside `malloc`.
extern "C" fn abort() -> ! {
    parkline::sys::broken()
}

/// The personality of `core`'s precompiled frames, which own nothing that an unwinding must free.
extern "C" fn pass_frame() -> c_int {
    const URC_CONTINUE_UNWIND: c_int = 8;
    URC_CONTINUE_UNWIND
}

// A `no_mangle` item would be exported, so the linker gets its names for these here.
core::arch::global_asm!(
    ".pushsection .text.parkline_runtime,\"ax\",%progbits",
    ".globl parkline_abort, parkline_pass_frame, parkline_no_handle",
    ".hidden parkline_abort, parkline_pass_frame, parkline_no_handle",
    ".balign 4",
    #[cfg(target_arch = "x86_64")]
    "parkline_abort: jmp {abort}; parkline_pass_frame: jmp {pass_frame}",
    #[cfg(target_arch = "aarch64")]
    "parkline_abort: b {abort}; parkline_pass_frame: b {pass_frame}",
    // `pthread_atfork` reads this. Null means that its handlers are never unloaded.
    ".balign 8",
    "parkline_no_handle: .zero 8",
    ".popsection",
    abort = sym abort,
    pass_frame = sym pass_frame,
);

/// Stands in for a function that this libc lacks, whichever way it reports a failure.
pub extern "C" fn unsupported() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = libc::ENOSYS };
    libc::ENOSYS
}

static IS_LOADED: AtomicBool = AtomicBool::new(false);

pub fn at_load() {
    IS_LOADED.store(true, Relaxed);
}

/// AddressSanitizer starts before any constructor, and refuses to go on if `dl_iterate_phdr` shows a
/// preload, which might hide its interceptors. These hide none. So while it starts, this gives the
/// address of a `dl_iterate_phdr` that calls the `next` one and leaves this library out.
pub fn hiding_from_asan(next: fn() -> usize) -> Option<usize> {
    type Visit = unsafe extern "C" fn(*mut dl_phdr_info, usize, *mut c_void) -> c_int;
    static NEXT: AtomicUsize = AtomicUsize::new(0);

    unsafe extern "C" fn filter(
        module: *mut dl_phdr_info,
        size: usize,
        call: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a module, and passes back the argument below.
        unsafe {
            let (visit, data) = *call.cast::<(Visit, *mut c_void)>();
            let segments =
                core::slice::from_raw_parts((*module).dlpi_phdr, (*module).dlpi_phnum.into());
            let ours = ((&raw const NEXT).addr() as u64).wrapping_sub((*module).dlpi_addr);
            let is_ours = segments
                .iter()
                .any(|it| it.p_type == libc::PT_LOAD && ours.wrapping_sub(it.p_vaddr) < it.p_memsz);
            if is_ours { 0 } else { visit(module, size, data) }
        }
    }

    unsafe extern "C" fn iterate(visit: Visit, data: *mut c_void) -> c_int {
        type Iterate = unsafe extern "C" fn(Visit, *mut c_void) -> c_int;
        let mut call = (visit, data);
        // SAFETY: that is the next definition's signature, and `filter` only reads the pair.
        unsafe {
            core::mem::transmute::<usize, Iterate>(NEXT.load(Relaxed))(
                filter,
                (&raw mut call).cast(),
            )
        }
    }

    (!IS_LOADED.load(Relaxed) && parkline::weak_address!("__asan_init") != 0).then(|| {
        NEXT.store(next(), Relaxed);
        iterate as *const () as usize
    })
}
