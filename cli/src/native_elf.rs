//! ELF files for this machine.

use std::path::Path;

use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache, ReadRef};

use crate::file::open_regular;

pub type Header = FileHeader64<Endianness>;

pub const MACHINE: u16 =
    if cfg!(target_arch = "x86_64") { elf::EM_X86_64 } else { elf::EM_AARCH64 };

/// Whether the file is a shared object for this machine.
pub fn is_library(path: &Path) -> bool {
    let Some(file) = open_regular(path) else { return false };
    let data = &ReadCache::new(file);
    let check = || {
        let header = Header::parse(data).ok()?;
        let endian = header.endian().ok()?;
        let (segments, length) = (header.program_headers(endian, data).ok()?, data.len().ok()?);
        // The loader would map a truncated file, and the program would die of SIGBUS.
        let mut ranges = segments.iter().map(|segment| segment.file_range(endian));
        let is_whole = ranges.all(|(start, size)| start.saturating_add(size) <= length);
        let is_program = segments.iter().any(|segment| segment.p_type(endian) == elf::PT_INTERP);
        let is_library = header.e_type(endian) == elf::ET_DYN && !is_program;
        Some(is_whole && is_library && header.e_machine(endian) == MACHINE)
    };
    check() == Some(true)
}
