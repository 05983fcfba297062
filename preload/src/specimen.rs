//! Objects that glibc has initialized, which show its layouts.

use core::ffi::{c_int, c_uint};

use parkline::sys::elf::Name;

use crate::lookup;

/// Room for any of glibc's objects or attributes.
#[repr(C, align(8))]
#[derive(Clone, Copy, Default)]
pub struct Specimen([u32; 16]);

impl Specimen {
    pub fn word(&self, offset: usize) -> u32 {
        self.0[offset / size_of::<u32>()]
    }

    /// Runs one of glibc's functions on it. `name` ends in a NUL.
    pub fn after(mut self, name: &'static str, second: usize, third: c_uint) -> Option<Self> {
        type Function = unsafe extern "C" fn(*mut Specimen, usize, c_uint) -> c_int;
        let code = lookup::glibc_code(Name::fixed(name))?;
        // SAFETY: each caller names a function that takes these arguments, or the first of them.
        (unsafe { core::mem::transmute::<usize, Function>(code)(&mut self, second, third) } == 0)
            .then_some(self)
    }

    /// A process-shared object. Its attributes also get that `setting`, if any.
    pub fn shared(
        [attributes, share, init]: [&'static str; 3],
        setting: Option<(&'static str, usize)>,
        count: c_uint,
    ) -> Option<(Self, Self)> {
        let shared = Self::default().after(attributes, 0, 0)?.after(share, 1, 0)?;
        let set = setting.map_or(Some(shared), |(setter, value)| shared.after(setter, value, 0))?;
        Some((Self::default().after(init, (&raw const set).expose_provenance(), count)?, set))
    }
}
