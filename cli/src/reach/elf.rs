//! What an ELF file's headers say about its reach. Only they and the dynamic tables are read.

use std::path::Path;

use object::elf;
use object::read::elf::{Dyn, FileHeader, ProgramHeader, Sym};
use object::{ReadCache, ReadRef, StringTable};

use super::reason::Reason;
use crate::file::open_regular;
use crate::native_elf::{Header, MACHINE};

/// The sanitizers that intercept libc. UndefinedBehaviorSanitizer does not.
const SANITIZERS: [&str; 5] = ["asan", "hwasan", "lsan", "msan", "tsan"];

/// Whether a library's path or name is that of a sanitizer's runtime, from GCC or LLVM.
pub(super) fn is_sanitizer(library: &[u8]) -> bool {
    let name = String::from_utf8_lossy(library);
    let name = name.rsplit('/').next().unwrap_or_default();
    let stem = name.strip_prefix("libclang_rt.").or_else(|| name.strip_prefix("lib"));
    stem.and_then(|stem| stem.split(['.', '-']).next()).is_some_and(|it| SANITIZERS.contains(&it))
}

pub(super) fn check(path: &Path) -> Option<Reason> {
    let data = &ReadCache::new(open_regular(path)?);
    if data.read_bytes_at(0, 5).ok()?.strip_prefix(&elf::ELFMAG)? == [elf::ELFCLASS32] {
        return Some(Reason::Bits32);
    }
    let header = Header::parse(data).ok()?;
    let endian = header.endian().ok()?;
    if header.e_machine(endian) != MACHINE {
        return Some(Reason::ForeignArchitecture);
    }
    let segments = header.program_headers(endian, data).ok()?;
    let dynamic = segments.iter().find_map(|segment| segment.dynamic(endian, data).ok()?);
    let values = |tag: u32| {
        let entries = dynamic.unwrap_or_default().iter();
        entries.filter(move |it| it.tag32(endian) == Some(tag)).map(|it| it.d_val(endian))
    };
    let strings = values(elf::DT_STRTAB).zip(values(elf::DT_STRSZ)).find_map(|(address, size)| {
        let segment = segments.iter().rfind(|segment| {
            segment.p_type(endian) == elf::PT_LOAD && segment.p_vaddr(endian) <= address
        })?;
        let offset = segment.p_offset(endian).checked_add(address - segment.p_vaddr(endian))?;
        Some(StringTable::new(data.read_bytes_at(offset, size).ok()?, 0, size))
    });
    let strings = strings.unwrap_or_default();
    let names = |tag| values(tag).filter_map(|offset| strings.get(offset.try_into().ok()?).ok());

    let Some(loader) = segments.iter().find_map(|it| it.interpreter(endian, data).ok()?) else {
        // glibc's loader has no interpreter either, and honours the preload when run directly.
        let is_loader = names(elf::DT_SONAME).any(|name| name.starts_with(b"ld-linux"));
        return (!is_loader).then_some(Reason::Static);
    };
    if String::from_utf8_lossy(loader).contains("/ld-musl-") {
        return Some(Reason::Musl);
    }
    if names(elf::DT_NEEDED).any(is_sanitizer) {
        return Some(Reason::Sanitizer);
    }

    // A runtime that is linked into the program shows in what the program exports.
    let symbols =
        header.sections(endian, data).ok()?.symbols(endian, data, elf::SHT_DYNSYM).ok()?;
    let (mut defines_locks, mut finds_the_next) = (false, false);
    for symbol in symbols.iter() {
        let name = symbol.name(endian, strings).unwrap_or_default();
        let starts = name.strip_prefix(b"__").and_then(|name| name.strip_suffix(b"_init"));
        if symbol.is_undefined(endian) {
            finds_the_next |= matches!(name, b"dlsym" | b"dlvsym" | b"__pthread_mutex_lock");
        } else if SANITIZERS.iter().any(|sanitizer| starts == Some(sanitizer.as_bytes())) {
            return Some(Reason::Sanitizer);
        } else {
            defines_locks |= name == b"pthread_mutex_lock";
        }
    }
    // A program that only wraps the locks reaches parkline's.
    (defines_locks && !finds_the_next).then_some(Reason::OwnLocks)
}
