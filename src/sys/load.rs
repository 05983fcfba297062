//! What happens once, when the library is loaded. No lock depends on it having happened.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::thread;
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
        process::watch_for_forks(before_fork);
        SPINS.store(super::setting(c"PARKLINE_SPIN") != Some(c"0"), Relaxed);
    });
}

extern "C" fn before_fork() {
    // A copy without thread-local data cannot tell whether the thread has used its identity.
    let may_have_one = arch::static_thread_block().is_none() || thread::known_identity() != 0;
    process::before_fork(if may_have_one { thread::identity() } else { 0 });
}

/// False if `PARKLINE_SPIN=0` was set at load, and before load, when nothing is known of the process.
#[inline]
pub fn spinning_allowed() -> bool {
    SPINS.load(Relaxed)
}
