//! The names of open semaphores, which identify them across processes that map them anywhere.

use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::sem_t;
use parkline_trace::{Id, Kind, Place, mix};

use crate::attach;
use crate::object::Object;

/// Addresses with their names' ids above them. One that finds no room goes by its address.
static NAMES: [[AtomicU64; 4]; 256] = [const { [const { AtomicU64::new(0) }; 4] }; 256];

fn row(address: usize) -> &'static [AtomicU64; 4] {
    &NAMES[(mix(0, address as u64) >> 56) as usize]
}

fn entry(address: usize) -> Option<&'static AtomicU64> {
    row(address).iter().find(|entry| Place(entry.load(Relaxed)).address() == address as u64)
}

/// The id of the object's name, or 0.
#[inline]
pub fn of(object: Object) -> Id {
    let entry = (object.kind == Kind::Semaphore).then(|| entry(object.address)).flatten();
    entry.map_or(0, |entry| Place(entry.load(Relaxed)).module())
}

/// `name` must be what `sem_open` was given when it returned `sem`.
#[cold]
pub unsafe fn opened(sem: *mut sem_t, name: *const c_char) {
    let Some(trace) = attach::trace() else { return };
    if sem == libc::SEM_FAILED || entry(sem as usize).is_some() {
        return;
    }
    // SAFETY: `sem_open` accepted it as a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    let slashes = name.iter().take_while(|byte| **byte == b'/').count();
    let named = Place::new(trace.intern_text([b"/", &name[slashes..]]), sem as u64);
    let fill = |entry: &AtomicU64| entry.compare_exchange(0, named.0, Relaxed, Relaxed).is_ok();
    row(sem as usize).iter().any(fill);
}

pub fn closed(sem: *mut sem_t) {
    if let Some(entry) = entry(sem as usize) {
        entry.store(0, Relaxed);
    }
}
