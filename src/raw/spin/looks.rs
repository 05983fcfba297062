//! Spares a holder most of its looks at the clock while those come microseconds apart.

use crate::sys::clock::{MICROSECOND, Nanos, now};
use crate::sys::thread::with_local;

/// A look that comes this soon after the last lets the thread skip the next few.
const SOON: Nanos = 50 * MICROSECOND;
const SKIPS: u32 = 7;

/// Whether the thread may leave out the look that is due.
#[inline(always)]
pub fn skips_look() -> bool {
    with_local(|local| {
        let skips = &local.spin.looks_to_skip;
        skips.replace(skips.get().saturating_sub(1)) > 0
    })
}

/// Call after a look that found nothing to do.
pub fn note_look() {
    with_local(|local| {
        let time = now();
        let is_soon = time.wrapping_sub(local.spin.looked_at.replace(time)) < SOON;
        local.spin.looks_to_skip.set(if is_soon { SKIPS } else { 0 });
    });
}
