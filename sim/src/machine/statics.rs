//! Puts the program's static atomics back after a run, so that no run depends on an earlier one.

use super::{Machine, with};

unsafe extern "C" {
    /// The linker's marks around the program's image, which holds its statics.
    safe static __executable_start: u8;
    safe static _end: u8;
}

/// Call before writing to the atomic at `address`.
#[inline]
pub fn preserve(address: usize) {
    if ((&raw const __executable_start).addr()..(&raw const _end).addr()).contains(&address) {
        let word = address & !(size_of::<u32>() - 1);
        // SAFETY: the word is part of a static atomic, and only this simulation uses those.
        let value = unsafe { (word as *const u32).read_volatile() };
        with(|machine| _ = machine.statics.entry(word).or_insert(value));
    }
}

impl Machine {
    pub(super) fn restore_statics(&self) {
        for (&word, &value) in &self.statics {
            // SAFETY: as in `preserve`.
            unsafe { (word as *mut u32).write_volatile(value) };
        }
    }
}
