//! Memory for what simulated threads share. It is at the same address in every run, since locks
//! hash addresses.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const PLACE: usize = 0x20_0000_0000;
const SIZE: usize = 256 << 20;
/// Two cache lines, as the yardstick aligns its objects.
const ALIGNMENT: usize = 128;

/// Only the holder of the one `Sim` changes it.
static USED: AtomicUsize = AtomicUsize::new(0);

fn base() -> usize {
    static BASE: OnceLock<usize> = OnceLock::new();
    *BASE.get_or_init(|| {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: without `MAP_FIXED` the place is a hint, and no mapping is replaced.
        let base = unsafe { libc::mmap(PLACE as *mut _, SIZE, access, kind, -1, 0) };
        assert!(base != libc::MAP_FAILED, "cannot map the simulator's memory");
        base as usize
    })
}

/// Zeroed bytes on cache lines of their own.
pub(super) fn zeroes(size: usize) -> *mut u8 {
    let size = size.max(1).next_multiple_of(ALIGNMENT);
    let offset = USED.fetch_add(size, Relaxed);
    assert!(offset + size <= SIZE, "the simulator's memory is used up");
    let place = (base() + offset) as *mut u8;
    // SAFETY: the bytes are mapped, and were just set aside.
    unsafe { place.write_bytes(0, size) };
    place
}

/// Moves `value` to cache lines of its own. It is never dropped.
///
/// The next [`Sim`](super::Sim) reuses the memory, so the reference must not be kept for longer
/// than the present one. Threads need `'static`, which is why the type does not say so.
pub fn share<T>(value: T) -> &'static T {
    const { assert!(align_of::<T>() <= ALIGNMENT) };
    super::with(|_| ());
    let place = zeroes(size_of::<T>()).cast::<T>();
    // SAFETY: the place is fresh, aligned and large enough.
    unsafe {
        place.write(value);
        &*place
    }
}

pub(super) fn clear() {
    USED.store(0, Relaxed);
}
