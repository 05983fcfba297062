//! `mlockall`, which must neither count the records against the program's limit nor make them resident.

use libc::{MCL_CURRENT, MCL_FUTURE, MCL_ONFAULT, c_int};
use parkline::arch::syscall;
use parkline::sys::sandbox::each_line;

use crate::attach;

next! {
    fn mlockall(c_int) -> c_int;
}

/// Locks each mapping but the one at `spared`. False if `/proc` lists none.
fn lock_each(spared: usize, on_fault: bool) -> Result<bool, c_int> {
    let mut outcome = Ok(false);
    each_line(c"/proc/self/maps", |line| {
        let mut fields = line.split(|byte| b"- ".contains(byte));
        let mut address = || usize::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
        let (Some(start), Some(end), Ok(_)) = (address(), address(), outcome) else { return };
        if start != spared && start as isize >= 0 {
            // SAFETY: locking changes no byte.
            let lock =
                |flags| unsafe { syscall(libc::SYS_mlock2, [start, end - start, flags, 0, 0, 0]) };
            // Only the first call's failure counts, as `mlockall` ignores pages that it cannot bring in.
            outcome = match lock(libc::MLOCK_ONFAULT as usize) {
                0 => Ok(true),
                error => Err(-error as c_int),
            };
            if outcome.is_ok() && !on_fault {
                lock(0);
            }
        }
    });
    outcome
}

wrap! {
    fn mlockall(_; flags: c_int) {
        let is_plain = flags & MCL_CURRENT != 0 && flags & !(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
        let (Some(records), true) = (attach::mapping(), is_plain) else { return next::mlockall()(flags) };
        // What other threads map meanwhile must not be missed.
        if flags & MCL_FUTURE != 0 && next::mlockall()(flags & !MCL_CURRENT) != 0 {
            return -1;
        }
        match lock_each(records, flags & MCL_ONFAULT != 0) {
            Ok(true) => 0,
            Ok(false) => next::mlockall()(flags),
            Err(error) => {
                syscall(libc::SYS_munlockall, [0; 6]);
                *libc::__errno_location() = error;
                -1
            }
        }
    }
}
