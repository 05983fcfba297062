//! The short way to record the commonest case: a free default mutex, and no other held with it.
//!
//! Its hold goes in the first place of the thread's list. Its release reads no clock unless there is
//! waiting to be blamed for: a new waiter marks the mutex [`WANTED`], and one that sleeps makes the
//! unlock take its slow path within the mutex's patience.

use core::arch::naked_asm;
use core::sync::atomic::Ordering::Relaxed;

use libc::c_int;
use parkline::trace::{Claim, Key, Kind};

#[cfg(doc)]
use super::WANTED;
use super::{attach, mutex, unwind};
use crate::mutex::AnyMutex;

/// Passes its return address on. After an export's tail call, that is the program's call site.
#[unsafe(naked)]
pub extern "C" fn lock(mutex: AnyMutex) -> c_int {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(".cfi_startproc", "mov rsi, [rsp]", "jmp {}", ".cfi_endproc", sym lock_from);
    #[cfg(target_arch = "aarch64")]
    naked_asm!(".cfi_startproc", "mov x1, x30", "b {}", ".cfi_endproc", sym lock_from);
}

extern "C" fn lock_from(mutex: AnyMutex, return_address: usize) -> c_int {
    if let (Some(thread), Some(raw)) = (attach::quick_record(), mutex.normal())
        && thread.holds[0].claim.load(Relaxed) == 0
        && !unwind::is_own(return_address)
        && raw.grab()
    {
        let address = mutex.as_ptr() as u64;
        let key = Key::new(Kind::Mutex, thread.process.load(Relaxed), address);
        thread.holds[0].set(Claim::new(key, false), address, return_address as u64 - 1);
        return 0;
    }
    mutex::lock(mutex)
}

#[inline(never)]
pub extern "C" fn unlock(mutex: AnyMutex) -> c_int {
    if let (Some(thread), Some(raw)) = (attach::quick_record(), mutex.normal())
        && let [hold, ..] = &thread.holds
        && hold.address.load(Relaxed) == mutex.as_ptr() as u64
        && let claim @ 1.. = hold.claim.load(Relaxed)
    {
        hold.claim.store(0, Relaxed);
        if raw.unlock_quietly() {
            return 0;
        }
        hold.claim.store(claim, Relaxed);
        return mutex::unlock_to_wake(mutex, raw);
    }
    mutex::unlock(mutex)
}
