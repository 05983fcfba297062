//! What an executable or library says about its addresses. Nothing is read until it is asked for.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::elf::FileHeader64;
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{Endianness, Object, ReadCache, elf};

use crate::file::open_regular;

const DEBUG_FOLDER: &str = "/usr/lib/debug";

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

pub struct Module {
    pub path: PathBuf,
    /// Where the file can be opened.
    source: PathBuf,
    /// Apart from the symbols, as it is needed while the program runs.
    span: OnceCell<Range<u64>>,
    contents: OnceCell<Contents>,
    debug: OnceCell<Option<addr2line::Loader>>,
}

/// A function, and the place in it.
#[derive(Default)]
pub struct Source {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

impl Module {
    /// Modules last until the command exits: freeing their debug information would only delay that.
    pub fn new(path: &Path) -> &'static Self {
        Self::read_from(path, path)
    }

    /// For a file that may be deleted or rebuilt before it is read. It stays open for good.
    pub fn kept_open(path: &Path) -> &'static Self {
        let Some(file) = open_regular(path) else { return Self::new(path) };
        Self::read_from(path, format!("/proc/self/fd/{}", file.into_raw_fd()).as_ref())
    }

    /// For a file that is no longer at `path`, or is there only in a container.
    pub fn read_from(path: &Path, source: &Path) -> &'static Self {
        let (span, contents, debug) = Default::default();
        Box::leak(Box::new(Self {
            path: path.into(),
            source: source.into(),
            span,
            contents,
            debug,
        }))
    }

    fn contents(&self) -> &Contents {
        self.contents.get_or_init(|| {
            // Split debug information is found by the file's own name.
            let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
            let is_in_place = identity(&self.path) == identity(&self.source);
            let source = if is_in_place { &self.path } else { &self.source };
            Contents::read(&self.path, source).unwrap_or_default()
        })
    }

    /// The address that is `offset` from where the file starts in memory, if a segment reaches it.
    pub fn address(&self, offset: u64) -> Option<u64> {
        let span = self.span.get_or_init(|| span(&self.source).unwrap_or_default());
        span.start.checked_add(offset).filter(|address| span.contains(address))
    }

    /// The symbol that covers `address`, and how far into it that is. Of aliases, the shortest.
    pub fn symbol(&self, address: u64) -> Option<(String, u64)> {
        let Contents { symbols, names, .. } = self.contents();
        let before = &symbols[..symbols.partition_point(|it| it.start <= address)];
        let start = before.last()?.start;
        let aliases = before.iter().rev().take_while(|it| it.start == start);
        let covering = aliases.filter(|it| address - start < it.size);
        let names = covering.filter_map(|it| names.get(it.name..)?.split(|byte| *byte == 0).next());
        let name = names.min_by_key(|name| (name.len(), *name))?;
        Some((demangle(&String::from_utf8_lossy(name)), address - start))
    }

    /// The function at `address`, after any that were inlined there.
    pub fn sources(&self, address: u64) -> Vec<Source> {
        let load = || addr2line::Loader::new(self.contents().debug_file.as_ref()?).ok();
        let debug = self.debug.get_or_init(load);
        let mut found = debug.as_ref().and_then(|debug| debug.find_frames(address).ok());
        let mut sources: Vec<_> = std::iter::from_fn(|| found.as_mut()?.next().ok()?)
            .map(|frame| Source {
                function: frame.function.and_then(|it| Some(demangle(&it.raw_name().ok()?))),
                file: frame.location.as_ref().and_then(|it| it.file).map(Into::into),
                line: frame.location.and_then(|it| it.line),
            })
            .collect();
        let mut outer = sources.pop().unwrap_or_default();
        outer.function = outer.function.or_else(|| self.symbol(address).map(|(name, _)| name));
        sources.push(outer);
        sources
    }
}

/// Whether Go's linker made this executable.
pub fn is_go(path: &Path) -> bool {
    let Some(cache) = open_regular(path).map(ReadCache::new) else { return false };
    Elf::parse(&cache).is_ok_and(|file| file.section_by_name(".go.buildinfo").is_some())
}

/// The addresses that a file's segments span.
fn span(path: &Path) -> Option<Range<u64>> {
    let cache = ReadCache::new(open_regular(path)?);
    let header = FileHeader64::<Endianness>::parse(&cache).ok()?;
    let endian = header.endian().ok()?;
    let segments = header.program_headers(endian, &cache).ok()?;
    let loaded = || segments.iter().filter(|it| it.p_type(endian) == elf::PT_LOAD);
    let start = loaded().map(|it| it.p_vaddr(endian).saturating_sub(it.p_offset(endian))).min()?;
    let end = loaded().map(|it| it.p_vaddr(endian).saturating_add(it.p_memsz(endian))).max()?;
    Some(start..end)
}

struct Symbol {
    start: u64,
    size: u64,
    /// An offset in `Contents::names`.
    name: usize,
}

/// The symbols, without the debug information, which takes far longer to read.
#[derive(Default)]
struct Contents {
    /// Sorted by address.
    symbols: Vec<Symbol>,
    names: Vec<u8>,
    debug_file: Option<PathBuf>,
}

impl Contents {
    fn read(path: &Path, source: &Path) -> Option<Self> {
        let cache = ReadCache::new(open_regular(source)?);
        let file = Elf::parse(&cache).ok()?;
        let mut contents = Self::default();
        contents.add(source, &file);
        for path in separate_files(path, &file) {
            if contents.debug_file.is_none()
                && let Some(cache) = open_regular(&path).map(ReadCache::new)
                && let Ok(separate) = Elf::parse(&cache)
                // A file that is left from another build would give wrong lines.
                && separate.build_id().ok() == file.build_id().ok()
            {
                contents.add(&path, &separate);
            }
        }
        contents.symbols.sort_unstable_by_key(|symbol| symbol.start);
        Some(contents)
    }

    fn add(&mut self, path: &Path, file: &Elf) {
        let endian = file.endian();
        for table in [file.elf_symbol_table(), file.elf_dynamic_symbol_table()] {
            // In one read. Asking for each name would take a system call.
            let strings = file.elf_section_table().section(table.string_section());
            let Ok(strings) = strings.and_then(|it| it.data(endian, file.data())) else { continue };
            let kinds = [elf::STT_FUNC, elf::STT_GNU_IFUNC, elf::STT_OBJECT];
            let defined = table.iter().filter(|it| {
                kinds.contains(&it.st_type()) && it.st_size(endian) > 0 && !it.is_undefined(endian)
            });
            self.symbols.extend(defined.map(|it| Symbol {
                start: it.st_value(endian),
                size: it.st_size(endian),
                name: self.names.len() + it.st_name(endian) as usize,
            }));
            self.names.extend(strings);
        }
        if file.has_debug_symbols() {
            self.debug_file = Some(path.into());
        }
    }
}

/// Where a file says that its debug information may be.
fn separate_files(path: &Path, file: &Elf) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    if let Ok(Some([first, rest @ ..])) = file.build_id() {
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        paths.push(format!("{DEBUG_FOLDER}/.build-id/{first:02x}/{rest}.debug").into());
    }
    if let (Ok(Some((name, _))), Some(folder)) = (file.gnu_debuglink(), path.parent()) {
        let name = OsStr::from_bytes(name);
        paths.extend([folder.join(name), folder.join(".debug").join(name)]);
    }
    paths
}

fn demangle(name: &str) -> String {
    // Otherwise a C name such as `m` would be read as a C++ type.
    let is_mangled = name.starts_with("_Z") || name.starts_with("_R");
    if is_mangled { addr2line::demangle_auto(name.into(), None).into() } else { name.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_found_without_reading_the_symbols() {
        let module = Module::new(&std::env::current_exe().unwrap());
        assert_eq!((module.address(0x100), module.address(1 << 40)), (Some(0x100), None));
        assert!(module.contents.get().is_none());
    }

    #[test]
    fn rust_and_cpp_names_are_demangled_and_c_names_are_kept() {
        assert_eq!(demangle("_ZN4bank7deposit17h0123456789abcdefE"), "bank::deposit");
        assert_eq!(demangle("_RNvCs1234_4bank7deposit"), "bank::deposit");
        assert_eq!(demangle("_ZN4bank7depositEl"), "bank::deposit(long)");
        assert_eq!(demangle("m"), "m");
    }
}
