//! What an executable or library says about its addresses. Nothing is read until it is asked for.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::File;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use object::elf::FileHeader64;
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{Endianness, Object, ObjectSegment, ReadCache, elf};

use crate::file::open_regular;

const DEBUG_FOLDER: &str = "/usr/lib/debug";

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

pub struct Module {
    pub path: PathBuf,
    /// Where the file can be opened.
    source: PathBuf,
    /// Apart from the symbols, as it is needed while the program runs.
    span: OnceCell<Range<u64>>,
    build: OnceCell<u64>,
    contents: OnceCell<Contents>,
    debug: OnceCell<Option<addr2line::Loader>>,
}

/// Each is its own, even if another has its path.
impl PartialEq for Module {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Module {}

impl Hash for Module {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self, state);
    }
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

    /// For a file that is no longer at `path`, or is there only in a container.
    pub fn read_from(path: &Path, source: &Path) -> &'static Self {
        let (span, build, contents, debug) = Default::default();
        Box::leak(Box::new(Self {
            path: path.into(),
            source: source.into(),
            span,
            build,
            contents,
            debug,
        }))
    }

    /// Split debug information is found by the file's own name.
    fn best_path(&self) -> &PathBuf {
        let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        if identity(&self.path) == identity(&self.source) { &self.path } else { &self.source }
    }

    fn contents(&self) -> &Contents {
        self.contents
            .get_or_init(|| Contents::read(&self.path, self.best_path()).unwrap_or_default())
    }

    /// The address that is `offset` from where the file starts in memory, if a segment reaches it.
    pub fn address(&self, offset: u64) -> Option<u64> {
        let span = self.span.get_or_init(|| span(&self.source).unwrap_or_default());
        span.start.checked_add(offset).filter(|address| span.contains(address))
    }

    /// The first bytes of its build id, or 0.
    pub fn build(&self) -> u64 {
        let read = || {
            let cache = ReadCache::new(open_regular(&self.source)?);
            Some(u64::from_le_bytes(*Elf::parse(&cache).ok()?.build_id().ok()??.first_chunk()?))
        };
        *self.build.get_or_init(|| read().unwrap_or(0))
    }

    /// Where the instruction that ends at `address` leads, if it is a direct call.
    pub fn callee(&self, address: u64) -> Option<u64> {
        let header = ReadCache::new(open_regular(&self.source)?);
        let (end, file) = (address + 1, Elf::parse(&header).ok()?);
        let start = end.checked_sub(5)?;
        let segment =
            file.segments().find(|it| (it.address()..it.address() + it.size()).contains(&start))?;
        let mut code = [0; 5];
        let offset = start - segment.address() + segment.file_range().0;
        open_regular(&self.source)?.read_exact_at(&mut code, offset).ok()?;
        let word = i32::from_le_bytes(*code.last_chunk()?);
        match cfg!(target_arch = "x86_64") {
            true => end.checked_add_signed(word.into()).filter(|_| code[0] == 0xe8),
            false => (end - 4)
                .checked_add_signed((word << 6 >> 4).into())
                .filter(|_| word as u32 >> 26 == 0x25),
        }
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
        let load = || {
            let file = self.contents().debug_file.as_ref()?;
            // It may have been deleted or replaced since its symbols were read.
            addr2line::Loader::new(if *file == self.path { self.best_path() } else { file }).ok()
        };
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
