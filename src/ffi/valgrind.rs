//! Tells Helgrind and DRD what the C API's calls order.
//!
//! Valgrind sends each call to the wrapper whose symbol matches its name. Elsewhere nothing calls
//! the wrappers, and they cost nothing. As in `parkline_tsan.h`, an edge runs from a release to
//! every later acquire of one address, its channel. What happens inside a call is not reported.

use core::ffi::{c_int, c_uint};

use super::classic::buffer::parkline_buffer_t;
use super::classic::event::parkline_event_t;
use super::classic::monitor::parkline_monitor_t;
use super::classic::semaphore::{parkline_binsem_t, parkline_fifosem_t};
use super::classic::signal::parkline_sigsection_t;
use super::classic::teaching::parkline_teaching_t;
use super::once::parkline_once_t;
use super::{barrier, cond, mutex, qlock, rwlock, sem, spinlock};
use crate::raw::once::Once;
use crate::raw::rwlock::RwLock;
use crate::sys::cancel::Cancel;
use crate::sys::unwind::call_guarded;
use crate::sys::valgrind::{self, Arguments, Wrapped, acquire, release};

/// What a function orders. Its first argument is the object.
#[derive(Clone, Copy)]
enum Role {
    Nothing,
    /// Acquires if it succeeds.
    Take,
    /// Acquires if it returns true.
    Test,
    Give,
    /// Lets others in, and has followed them by the time that it returns or is cancelled.
    Trade,
    /// Trades on its second argument.
    Wait,
    /// Also follows the readers. They have a channel of their own, so two of them can still race.
    Write,
    UnlockRwLock,
    /// A permit's channel goes with its number, as several handles may share one name.
    TakePermit,
    GivePermit,
    ClosePermits,
    Once,
}

/// The channel of an rwlock's readers.
fn readers(lock: usize) -> usize {
    lock + 1
}

/// Nothing reads or writes a channel, so these can lie where no memory is.
const CLOSED_PERMITS: usize = 1;

fn permit(index: c_uint) -> usize {
    CLOSED_PERMITS + 1 + index as usize
}

/// # Safety
/// The arguments must be those of the wrapped call, whose object has `size` bytes.
#[inline(never)]
unsafe fn describe(wrapped: Wrapped, arguments: Arguments, role: Role, size: usize) -> usize {
    let [object, second, ..] = arguments;
    if !valgrind::is_checking_races() {
        // SAFETY: the caller's promise.
        return unsafe { wrapped.call(&arguments) };
    }
    // The last write to an object comes after the release, and the program may reuse its bytes.
    if size > 0 && !matches!(role, Role::Nothing) {
        valgrind::stop_checking(object, size);
    }
    match role {
        Role::Give | Role::Trade => release(object),
        Role::Wait => release(second),
        // SAFETY: the caller holds this lock, so any writer is the caller.
        Role::UnlockRwLock => match unsafe { &*(object as *const RwLock) }.is_write_locked() {
            true => release(object),
            false => release(readers(object)),
        },
        Role::GivePermit => release(permit(second as c_uint)),
        Role::ClosePermits => release(CLOSED_PERMITS),
        // SAFETY: these are `parkline_once`'s arguments.
        Role::Once if second != 0 => return unsafe { run_once(object, second) },
        _ => {}
    }

    let come_back = || {
        valgrind::unmute();
        match role {
            Role::Trade => acquire(object),
            Role::Wait => acquire(second),
            _ => {}
        }
    };
    valgrind::mute();
    // SAFETY: the caller's promise, and these frames own nothing.
    let result = unsafe { Cancel::point().guard(&come_back, || wrapped.call(&arguments)) };
    come_back();

    match (role, result as c_int) {
        (Role::Take, 0 | libc::EOWNERDEAD) | (Role::Test, 1..) => acquire(object),
        (Role::Write, 0) => [object, readers(object)].into_iter().for_each(acquire),
        (Role::TakePermit, error @ (0 | libc::EOWNERDEAD)) => {
            // SAFETY: the call has stored the permit's number there.
            acquire(permit(unsafe { *(second as *const c_uint) }));
            if error != 0 {
                acquire(CLOSED_PERMITS);
            }
        }
        _ => {}
    }
    result
}

/// The initializer is the program's own code, so it is not muted, and its release comes after it.
///
/// # Safety
/// As for `parkline_once`, with an initializer.
unsafe fn run_once(flag: usize, initializer: usize) -> usize {
    unsafe extern "C" fn abandon(once: *const ()) {
        release(once as usize);
        // SAFETY: this is the argument below, and its call has not returned.
        unsafe { &*once.cast::<Once>() }.abandon();
    }
    // SAFETY: the caller's promise.
    unsafe {
        let once = &*(flag as *const Once);
        let is_ours_to_run = once.begin();
        acquire(flag);
        if is_ours_to_run {
            let initializer = core::mem::transmute::<usize, unsafe extern "C" fn()>(initializer);
            call_guarded(initializer, abandon, flag as _);
            release(flag);
            once.complete();
        }
    }
    0
}

#[cfg(target_arch = "x86_64")]
macro_rules! jump {
    () => {
        "jmp {wrapper}"
    };
}
#[cfg(target_arch = "aarch64")]
macro_rules! jump {
    () => {
        "b {wrapper}"
    };
}

/// Wraps the functions `parkline_FAMILYPATTERN` in any library or program. In a pattern, `Zu` is an
/// underscore and `Za` any text. Of the patterns that match, the one with the highest rank wins.
///
/// The symbols are local, so that the library exports only its API, and their section is retained.
macro_rules! wrap {
    ($($family:ident($object:ty) { $($rank:literal $pattern:ident => $role:ident),* })*) => {$(
        #[allow(non_snake_case)]
        mod $family {$(
            mod $pattern {
                use super::super::*;

                unsafe extern "C" fn wrapper(
                    a: usize, b: usize, c: usize, d: usize, e: usize, f: usize,
                ) -> usize {
                    let size = size_of::<$object>();
                    // SAFETY: only Valgrind calls this, in place of a function of this role.
                    unsafe { describe(Wrapped::current(), [a, b, c, d, e, f], Role::$role, size) }
                }

                wrap!(@symbol concat!(
                    "_vgw2000", $rank, "ZZ_Za_parklineZu", stringify!($family), stringify!($pattern)
                ));
            }
        )*}
    )*};
    (@symbol $name:expr) => {
        core::arch::global_asm!(
            ".pushsection .text.parkline_valgrind, \"axR\", @progbits",
            ".balign 4",
            concat!(".type ", $name, ", @function"),
            concat!($name, ":"),
            jump!(),
            concat!(".size ", $name, ", . - ", $name),
            ".popsection",
            wrapper = sym wrapper,
        );
    };
}

wrap! {
    mutexZu(mutex::parkline_mutex_t) { 0 Za => Nothing, 1 Zalock => Take, 2 unlock => Give }
    qlockZu(qlock::parkline_qlock_t) { 0 Za => Nothing, 1 Zalock => Take, 2 unlock => Give }
    spinZu(spinlock::parkline_spinlock_t) { 0 Za => Nothing, 1 Zalock => Take, 2 unlock => Give }
    teachingZu(parkline_teaching_t) { 1 lock => Take, 1 unlock => Give }
    rwlockZu(rwlock::parkline_rwlock_t) {
        0 Za => Nothing, 1 Zardlock => Take, 1 Zawrlock => Write, 1 unlock => UnlockRwLock
    }
    condZu(cond::parkline_cond_t) { 0 Za => Nothing, 1 Zawait => Wait }
    barrierZu(barrier::parkline_barrier_t) { 0 Za => Nothing, 1 wait => Trade }
    once(parkline_once_t) { 1 Za => Once }
    semZu(sem::parkline_sem_t) { 0 Za => Nothing, 1 Zawait => Take, 1 getvalue => Take, 1 post => Give }
    fifosemZu(parkline_fifosem_t) {
        0 Za => Nothing, 1 Zawait => Take, 1 getvalue => Take, 1 post => Give
    }
    binsemZu(parkline_binsem_t) {
        0 Za => Nothing, 1 Zawait => Take, 1 getvalue => Take, 1 post => Give
    }
    eventZu(parkline_event_t) { 0 Za => Nothing, 1 Zawait => Take, 1 isZuset => Test, 1 set => Give }
    monitorZu(parkline_monitor_t) {
        0 Za => Nothing, 1 Zaenter => Take, 1 leave => Give, 1 Zawait => Trade, 1 signal => Trade
    }
    sigsectionZu(parkline_sigsection_t) { 1 Zaenter => Take, 1 leave => Give }
    bufferZu(parkline_buffer_t) {
        0 Za => Nothing, 1 Zaput => Trade, 1 Zatake => Trade, 1 count => Take, 1 close => Give
    }
    permitsZu(()) {
        0 Za => Nothing, 1 Zaacquire => TakePermit, 1 release => GivePermit, 1 close => ClosePermits
    }
}
