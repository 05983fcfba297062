//! From the addresses in the records to stacks and to the names of locks.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Id, Key, Kind, Place, Trace};

use super::module::Module;
use super::procfs::Maps;
use super::report::LockName;
use super::stack::{Hex, Site, Stack};

/// So many modules of live processes keep a file descriptor.
const MAX_OPEN: usize = 64;

/// An address in a module, or in the process if there is none.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Location {
    module: Option<PathBuf>,
    address: u64,
}

/// A path or a name in the records.
pub fn text(trace: &Trace, id: Id) -> Option<OsString> {
    let bytes = trace.texts.filled(id)?.iter().map(|byte| byte.load(Relaxed));
    Some(OsString::from_vec(bytes.take_while(|byte| *byte != 0).collect()))
}

/// The default one has no records, and knows only the addresses of live processes.
#[derive(Default)]
pub struct Symbols {
    trace: Option<&'static Trace>,
    modules: HashMap<PathBuf, &'static Module>,
    sites: HashMap<Location, Rc<Site>>,
    stacks: HashMap<Id, Stack>,
}

impl Symbols {
    pub fn new(trace: &'static Trace) -> Self {
        Self { trace: Some(trace), ..Self::default() }
    }

    fn text(&self, id: Id) -> Option<OsString> {
        text(self.trace?, id)
    }

    fn module(&mut self, path: &Path) -> &'static Module {
        self.modules.entry(path.into()).or_insert_with(|| Module::new(path))
    }

    fn recorded(&self, place: Place) -> Location {
        Location { module: self.text(place.module()).map(Into::into), address: place.address() }
    }

    /// Where an address of a live process is.
    pub fn live(&mut self, maps: &Maps, address: u64) -> Location {
        let inside = maps.locate(address).and_then(|(path, offset)| {
            let open = if self.modules.len() < MAX_OPEN { Module::kept_open } else { Module::new };
            let module = self.modules.entry(path.into()).or_insert_with(|| open(path));
            let address = module.address(offset)?;
            Some(Location { module: Some(path.into()), address })
        });
        inside.unwrap_or(Location { module: None, address })
    }

    pub fn site(&mut self, location: &Location) -> Rc<Site> {
        let module = location.module.as_ref().map(|path| self.module(path));
        let new = || Rc::new(Site::new(module, location.address));
        self.sites.entry(location.clone()).or_insert_with(new).clone()
    }

    /// A stack of one call.
    pub fn call(&mut self, location: &Location) -> Stack {
        Stack::from_iter([self.site(location)])
    }

    /// A stack of the calls at these places, less those that are 0.
    pub fn calls(&mut self, places: impl IntoIterator<Item = Place>) -> Stack {
        let places = places.into_iter().filter(|place| place.0 != 0);
        places.map(|place| self.site(&self.recorded(place))).collect()
    }

    pub fn stack(&mut self, id: Id) -> Stack {
        if let Some(known) = self.stacks.get(&id) {
            return known.clone();
        }
        let Some(places) = self.trace.and_then(|trace| trace.stacks.filled(id)) else {
            return Stack::default();
        };
        let stack = self.calls(places.iter().map(|place| Place(place.load(Relaxed))));
        self.stacks.insert(id, stack.clone());
        stack
    }

    /// The name of a lock that has a record.
    pub fn recorded_lock(&mut self, id: Id) -> Option<LockName> {
        let lock = self.trace?.locks.filled(id)?;
        let (key, location) =
            (Key(lock.key.load(Relaxed)), self.recorded(Place(lock.place.load(Relaxed))));
        let mut name =
            self.lock(key.kind(), lock.pid.load(Relaxed), lock.address.load(Relaxed), &location);
        name.name =
            self.text(lock.name.load(Relaxed)).map(|it| it.to_string_lossy().into()).or(name.name);
        Some(name)
    }

    pub fn lock(&mut self, kind: Kind, pid: u32, address: u64, location: &Location) -> LockName {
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
        LockName { kind: kind.into(), name, address: Hex(address), pid }
    }
}
