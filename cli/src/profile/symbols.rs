//! From addresses to names, files and lines.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use object::{Object, ObjectSegment, ObjectSymbol, ReadCache, SymbolKind};
use parkline::trace::{Id, Key, Place, Trace};

use super::procfs::Maps;
use super::report::{Frame, Hex, LockName, Stack};

const DEBUG_FOLDER: &str = "/usr/lib/debug";

/// An address in a module, or in the process if there is none.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Location {
    module: Option<PathBuf>,
    address: u64,
}

struct Symbol {
    start: u64,
    size: u64,
    name: String,
}

#[derive(Default)]
struct Module {
    /// The addresses that its segments span.
    start: u64,
    end: u64,
    /// Sorted by address.
    symbols: Vec<Symbol>,
    /// The file with its debug information.
    debug_file: Option<PathBuf>,
    debug: std::cell::OnceCell<Option<addr2line::Loader>>,
}

impl Module {
    fn load(path: &Path) -> Self {
        let mut module = Self::default();
        let separate = module.read(path).unwrap_or_default();
        if module.debug_file.is_none() {
            separate.iter().find_map(|path| module.read(path));
        }
        // Of several names for one address, the last wins: make that the shortest.
        module.symbols.sort_by_key(|symbol| (symbol.start, usize::MAX - symbol.name.len()));
        module
    }

    /// Adds a file's symbols, and returns where it says that its debug information may be.
    fn read(&mut self, path: &Path) -> Option<Vec<PathBuf>> {
        let cache = ReadCache::new(path.is_file().then(|| File::open(path).ok())??);
        let file = object::File::parse(&cache).ok()?;
        if self.end == 0 {
            self.start =
                file.segments().map(|it| it.address().saturating_sub(it.file_range().0)).min()?;
            self.end = file.segments().map(|it| it.address().saturating_add(it.size())).max()?;
        }
        let symbols = file.symbols().chain(file.dynamic_symbols());
        let symbols = symbols.filter(|it| matches!(it.kind(), SymbolKind::Text | SymbolKind::Data));
        self.symbols.extend(symbols.filter(|it| it.size() > 0 && !it.is_undefined()).filter_map(
            |it| {
                let name = String::from_utf8_lossy(it.name_bytes().ok()?).into();
                Some(Symbol { start: it.address(), size: it.size(), name })
            },
        ));
        if file.has_debug_symbols() {
            self.debug_file = Some(path.into());
        }
        let mut separate = Vec::new();
        if let Ok(Some([first, rest @ ..])) = file.build_id() {
            let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
            separate.push(format!("{DEBUG_FOLDER}/.build-id/{first:02x}/{rest}.debug").into());
        }
        if let (Ok(Some((name, _))), Some(folder)) = (file.gnu_debuglink(), path.parent()) {
            let name = std::ffi::OsStr::from_bytes(name);
            separate.extend([folder.join(name), folder.join(".debug").join(name)]);
        }
        Some(separate)
    }

    /// The symbol that covers `address`, and how far into it that is.
    fn symbol(&self, address: u64) -> Option<(String, u64)> {
        let symbol =
            self.symbols[..self.symbols.partition_point(|it| it.start <= address)].last()?;
        let offset = address - symbol.start;
        (offset < symbol.size).then(|| (demangle(&symbol.name), offset))
    }

    /// The function at `address`, after any that were inlined there.
    fn frames(&self, address: u64, bare: &Frame) -> Vec<Frame> {
        let debug =
            self.debug.get_or_init(|| addr2line::Loader::new(self.debug_file.as_ref()?).ok());
        let mut found = debug.as_ref().and_then(|debug| debug.find_frames(address).ok());
        let mut frames: Vec<_> = std::iter::from_fn(|| found.as_mut()?.next().ok()?)
            .map(|frame| Frame {
                function: frame.function.and_then(|it| Some(demangle(&it.raw_name().ok()?))),
                file: frame.location.as_ref().and_then(|it| it.file).map(Into::into),
                line: frame.location.and_then(|it| it.line),
                inlined: true,
                ..bare.clone()
            })
            .collect();
        let mut outer = frames.pop().unwrap_or_else(|| bare.clone());
        outer.function = outer.function.or_else(|| self.symbol(address).map(|(name, _)| name));
        frames.push(Frame { inlined: false, ..outer });
        frames
    }
}

fn demangle(name: &str) -> String {
    // Otherwise a C name such as `m` would be read as a C++ type.
    let is_mangled = name.starts_with("_Z") || name.starts_with("_R");
    if is_mangled { addr2line::demangle_auto(name.into(), None).into() } else { name.into() }
}

pub struct Symbols {
    trace: &'static Trace,
    modules: HashMap<PathBuf, Module>,
    frames: HashMap<Location, Stack>,
    stacks: HashMap<Id, Stack>,
}

impl Symbols {
    pub fn new(trace: &'static Trace) -> Self {
        Self { trace, modules: HashMap::new(), frames: HashMap::new(), stacks: HashMap::new() }
    }

    fn text(&self, id: Id) -> Option<OsString> {
        let bytes = self.trace.texts.filled(id)?.iter().map(|byte| byte.load(Relaxed));
        Some(OsString::from_vec(bytes.take_while(|byte| *byte != 0).collect()))
    }

    fn module(&mut self, path: &Path) -> &Module {
        self.modules.entry(path.into()).or_insert_with(|| Module::load(path))
    }

    pub fn recorded(&self, place: Place) -> Location {
        Location { module: self.text(place.module()).map(Into::into), address: place.address() }
    }

    /// Where an address of a live process is.
    pub fn live(&mut self, maps: &Maps, address: u64) -> Location {
        let inside = maps.locate(address).and_then(|(path, offset)| {
            let module = self.module(path);
            let address = module.start.checked_add(offset).filter(|it| *it < module.end)?;
            Some(Location { module: Some(path.into()), address })
        });
        inside.unwrap_or(Location { module: None, address })
    }

    pub fn frames(&mut self, location: &Location) -> Stack {
        if let Some(known) = self.frames.get(location) {
            return known.clone();
        }
        let module = location.module.as_ref().map(|path| path.to_string_lossy().into());
        let bare = Frame { module, offset: Hex(location.address), ..Frame::default() };
        let frames = Stack(Rc::from(match &location.module {
            Some(path) => self.module(path).frames(location.address, &bare),
            None => vec![bare],
        }));
        self.frames.insert(location.clone(), frames.clone());
        frames
    }

    /// The frames at one place. None if it is 0.
    pub fn site(&mut self, place: Place) -> Stack {
        if place.0 == 0 { Stack::default() } else { self.frames(&self.recorded(place)) }
    }

    pub fn stack(&mut self, id: Id) -> Stack {
        if let Some(known) = self.stacks.get(&id) {
            return known.clone();
        }
        let Some(places) = self.trace.stacks.filled(id) else { return Stack::default() };
        let sites = places.iter().map(|place| self.site(Place(place.load(Relaxed))));
        let stack = Stack(sites.flat_map(|site| site.0.to_vec()).collect());
        self.stacks.insert(id, stack.clone());
        stack
    }

    /// The name of a lock that has a record.
    pub fn recorded_lock(&mut self, id: Id) -> Option<LockName> {
        let lock = self.trace.locks.filled(id)?;
        let (key, location) =
            (Key(lock.key.load(Relaxed)), self.recorded(Place(lock.place.load(Relaxed))));
        let mut name =
            self.lock(key, lock.pid.load(Relaxed), lock.address.load(Relaxed), &location);
        name.name =
            self.text(lock.name.load(Relaxed)).map(|it| it.to_string_lossy().into()).or(name.name);
        Some(name)
    }

    pub fn lock(&mut self, key: Key, pid: u32, address: u64, location: &Location) -> LockName {
        let name =
            location.module.as_ref().map(|path| match self.module(path).symbol(location.address) {
                Some((name, 0)) => name,
                Some((name, offset)) => format!("{name}+{offset:#x}"),
                None => format!(
                    "{}+{:#x}",
                    path.file_name().unwrap_or_default().display(),
                    location.address
                ),
            });
        LockName { kind: key.kind().into(), name, address: Hex(address), pid }
    }
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn rust_and_cpp_names_are_demangled_and_c_names_are_kept() {
        assert_eq!(demangle("_ZN4bank7deposit17h0123456789abcdefE"), "bank::deposit");
        assert_eq!(demangle("_RNvCs1234_4bank7deposit"), "bank::deposit");
        assert_eq!(demangle("_ZN4bank7depositEl"), "bank::deposit(long)");
        assert_eq!(demangle("m"), "m");
    }
}
