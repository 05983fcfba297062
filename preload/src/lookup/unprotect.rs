//! Writing to a loaded object's read-only tables.

use core::ops::Range;

use libc::{Elf64_Phdr, PROT_EXEC, PROT_READ, PROT_WRITE, c_int};
use parkline::arch::syscall;
use parkline::sys::elf::Object;

/// The system refused to make the memory writable.
pub struct Refused;

/// Runs `write` while `bytes`, which lie in one segment of the object, are writable.
///
/// # Safety
/// The segments must be that object's, and it must have been relocated.
pub unsafe fn while_writable(
    object: &Object,
    segments: &[Elf64_Phdr],
    bytes: Range<usize>,
    write: impl FnOnce(),
) -> Result<(), Refused> {
    // SAFETY: Linux always gives this entry.
    let page = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    let page_of = |address: usize| address & !(page - 1);
    let extent = |segment: &Elf64_Phdr| {
        let start = object.base().wrapping_add(segment.p_vaddr as usize);
        start..start + segment.p_memsz as usize
    };
    let of_type = |kind| segments.iter().filter(move |segment| segment.p_type == kind);
    let segment = of_type(libc::PT_LOAD).find(|it| extent(it).contains(&bytes.start));
    let flags = segment.ok_or(Refused)?.p_flags;
    // The loader rounds both ends of this segment down.
    let is_relro = of_type(libc::PT_GNU_RELRO)
        .map(extent)
        .any(|relro| (page_of(relro.start)..page_of(relro.end)).contains(&bytes.start));
    if flags & libc::PF_W != 0 && !is_relro {
        write();
        return Ok(());
    }

    let protect = |protection: c_int| {
        let start = page_of(bytes.start);
        let args = [start, bytes.end - start, protection as usize, 0, 0, 0];
        // SAFETY: the pages keep every access that is made to them.
        if unsafe { syscall(libc::SYS_mprotect, args) } == 0 { Ok(()) } else { Err(Refused) }
    };
    // On aarch64 the tables share a segment with the code, which follows them. A sandbox may forbid
    // pages that are writable and executable, or that become executable again.
    let has_only_tables = object.relocations_end().is_some_and(|end| bytes.end <= page_of(end));
    let usual =
        if flags & libc::PF_X != 0 && !has_only_tables { PROT_READ | PROT_EXEC } else { PROT_READ };
    protect(usual | PROT_WRITE)?;
    write();
    protect(usual)
}
