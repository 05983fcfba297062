//! What happens once, when the library is loaded. No lock depends on it having happened.

use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{keeping_errno, module, process, vdso};
use crate::arch;

static SPINS: AtomicBool = AtomicBool::new(false);

/// The preload keeps only numbered constructors: see `preload/layout.ld`.
#[used]
#[unsafe(link_section = ".init_array.00400")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    keeping_errno(|| {
        arch::detect_features();
        arch::find_static_tls();
        module::at_load();
        vdso::find_clock();
        process::watch_for_forks();
        // SAFETY: `getenv` returns null or a C string.
        let is_off = unsafe {
            let setting = libc::getenv(c"PARKLINE_SPIN".as_ptr());
            !setting.is_null() && CStr::from_ptr(setting) == c"0"
        };
        SPINS.store(!is_off, Relaxed);
    });
}

/// False if `PARKLINE_SPIN=0` was set at load, and before load, when nothing is known of the process.
#[inline]
pub fn spinning_allowed() -> bool {
    SPINS.load(Relaxed)
}
