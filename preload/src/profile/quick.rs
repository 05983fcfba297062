//! The short way to record the commonest cases: a default mutex or a private rwlock that is free, in
//! a thread that holds few others.
//!
//! The hold goes in one of the first places of the thread's list, and its release reads no clock unless
//! there is waiting to be blamed for. A mutex says so itself: a new waiter marks it [`WANTED`], and one
//! that sleeps makes the unlock take its slow path within the mutex's patience.

use core::arch::naked_asm;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use libc::{CLOCK_REALTIME, c_int, pthread_rwlock_t};
use parkline::ffi::support::error_number;
use parkline::trace::{Claim, Hold, Key, Kind, Thread};

#[cfg(doc)]
use super::WANTED;
use super::{attach, mutex, rwlock, unwind};
use crate::mutex::AnyMutex;
use crate::rwlock::{Access, ours};

/// Defines a function that passes its return address on. After an export's tail call, that is in the
/// program. Otherwise it is in this library, and the long way is taken.
macro_rules! with_return_address {
    ($name:ident($type:ty) => $target:path) => {
        /// # Safety
        /// The lock must be initialized.
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name(lock: $type) -> c_int {
            #[cfg(target_arch = "x86_64")]
            naked_asm!(".cfi_startproc", "mov rsi, [rsp]", "jmp {}", ".cfi_endproc", sym $target);
            #[cfg(target_arch = "aarch64")]
            naked_asm!(".cfi_startproc", "mov x1, x30", "b {}", ".cfi_endproc", sym $target);
        }
    };
}

with_return_address!(lock(AnyMutex) => lock_from);
with_return_address!(read(*mut pthread_rwlock_t) => rwlock_from::<true>);
with_return_address!(write(*mut pthread_rwlock_t) => rwlock_from::<false>);

/// Looks through the thread's first holds, of which it seldom has more than one.
#[inline(always)]
fn search<T>(thread: &'static Thread, look: impl Fn(&'static Hold) -> Option<T>) -> Option<T> {
    let (first, rest) = thread.first_holds().split_first()?;
    look(first).or_else(|| {
        core::hint::cold_path();
        rest.iter().find_map(look)
    })
}

/// Room for a hold that the program takes from `return_address`.
struct Room {
    thread: &'static Thread,
    hold: &'static Hold,
    return_address: usize,
}

impl Room {
    #[inline(always)]
    fn find(return_address: usize) -> Option<Self> {
        let thread = attach::quick_record()?;
        let hold = search(thread, |hold| (hold.claim.load(Relaxed) == 0).then_some(hold))?;
        (!unwind::is_own(return_address)).then_some(Self { thread, hold, return_address })
    }

    #[inline(always)]
    fn fill(self, kind: Kind, address: usize, reads: bool) {
        let key = Key::new(kind, self.thread.process.load(Relaxed), address as u64);
        self.hold.set(Claim::new(key, reads), address as u64, self.return_address as u64 - 1);
    }
}

/// The thread's hold on the lock at `address`, if that is among its first.
#[inline(always)]
fn find_hold(address: usize) -> Option<(&'static Hold, Claim)> {
    search(attach::quick_record()?, |hold| {
        let claim = hold.claim.load(Relaxed);
        (claim != 0 && hold.address.load(Relaxed) == address as u64).then_some((hold, Claim(claim)))
    })
}

extern "C" fn lock_from(mutex: AnyMutex, return_address: usize) -> c_int {
    let (Some(room), Some(raw)) = (Room::find(return_address), mutex.normal()) else {
        return mutex::lock(mutex);
    };
    if !raw.grab() {
        return lock_again(mutex, return_address);
    }
    room.fill(Kind::Mutex, mutex.as_ptr().addr(), false);
    0
}

/// A wait that ends within a few tries would take longer to record than it lasts.
#[inline(never)]
extern "C" fn lock_again(mutex: AnyMutex, return_address: usize) -> c_int {
    match (Room::find(return_address), mutex.normal()) {
        (Some(room), Some(raw)) if raw.grab_soon() => {
            room.fill(Kind::Mutex, mutex.as_ptr().addr(), false);
            0
        }
        _ => mutex::lock(mutex),
    }
}

#[inline(never)]
pub extern "C" fn unlock(mutex: AnyMutex) -> c_int {
    if let Some(raw) = mutex.normal()
        && let Some((hold, claim)) = find_hold(mutex.as_ptr().addr())
    {
        hold.claim.store(0, Relaxed);
        if raw.unlock_quietly() {
            return 0;
        }
        hold.claim.store(claim.0, Relaxed);
        return mutex::unlock_to_wake(mutex, raw);
    }
    mutex::unlock(mutex)
}

unsafe extern "C" fn rwlock_from<const READS: bool>(
    lock: *mut pthread_rwlock_t,
    return_address: usize,
) -> c_int {
    // SAFETY: the caller passes an initialized lock.
    if let (Some(room), Some(raw)) = (Room::find(return_address), unsafe { ours(lock) })
        && if READS { raw.try_read().is_ok() } else { raw.try_write() }
    {
        room.fill(Kind::RwLock, lock.addr(), READS);
        return 0;
    }
    let access = if READS { Access::Read } else { Access::Write };
    // SAFETY: as above, and a null time means no deadline.
    unsafe { rwlock::lock(lock, access, CLOCK_REALTIME, ptr::null()) }
}

/// # Safety
/// The lock must be initialized.
#[inline(never)]
pub unsafe fn unlock_rwlock(lock: *mut pthread_rwlock_t) -> c_int {
    // SAFETY: the caller's promise.
    if let Some(raw) = unsafe { ours(lock) }
        && let Some((hold, claim)) = find_hold(lock.addr())
        && attach::trace().is_some_and(|trace| !trace.is_wanted(claim.key()))
    {
        hold.claim.store(0, Relaxed);
        return error_number(raw.unlock());
    }
    // SAFETY: as above.
    unsafe { rwlock::unlock(lock) }
}
