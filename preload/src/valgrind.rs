//! Stepping aside for Helgrind and DRD, which know only glibc's locks.
//!
//! Valgrind sends each call of a lock function to the wrapper whose name matches it, from the
//! moment that this library is mapped. Elsewhere nothing calls them, and they cost nothing.

use parkline::sys::valgrind::{self, Arguments, Wrapped};

use crate::lookup;

/// glibc's namesake of the function at `address`.
fn glibc_code(address: usize) -> Option<usize> {
    let ours = lookup::this_library()?;
    let symbol = ours.functions().find(|symbol| lookup::our_code(*symbol) == address)?;
    lookup::glibc_code(symbol.name())
}

/// # Safety
/// The arguments must be those of the wrapped call.
#[inline(never)]
unsafe fn route(wrapped: Wrapped, arguments: Arguments) -> usize {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize) -> usize;
    let glibc = valgrind::is_checking_races().then(|| glibc_code(wrapped.address())).flatten();
    let [a, b, c, d, ..] = arguments;
    // SAFETY: both functions have one contract, and take at most four integers.
    unsafe {
        match glibc {
            Some(code) => core::mem::transmute::<usize, Function>(code)(a, b, c, d),
            None => wrapped.call(&arguments),
        }
    }
}

/// In Valgrind's patterns, `Zu` is an underscore, `Zd` a dot, and `Za` any text.
macro_rules! wrap {
    ($($pattern:literal)*) => {$(const _: () = {
        #[unsafe(export_name = concat!("_vgw10000ZZ_libparklineZupreloadZdso_", $pattern))]
        unsafe extern "C" fn wrapper(a: usize, b: usize, c: usize, d: usize) -> usize {
            // SAFETY: only Valgrind calls this, in place of a function with these arguments.
            let result = unsafe { route(Wrapped::current(), [a, b, c, d, 0, 0]) };
            // Identical wrappers would be merged, and a report's stack would show the wrong name.
            core::hint::black_box($pattern);
            result
        }
    };)*};
}

wrap!("pthreadZuZa" "ZuZupthreadZuZa" "semZuZa" "mtxZuZa" "cndZuZa" "callZuonce");
