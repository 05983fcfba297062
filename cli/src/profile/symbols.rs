//! From the addresses in the records to stacks and to the names of locks.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use parkline_trace::{Id, Key, Kind, Place, Trace};

use super::code::{self, Code};
use super::module::Module;
use super::report::LockName;
use super::stack::{Hex, Site, Stack};

/// An address in a module, or in the process if there is none.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Location {
    module: Option<&'static Module>,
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
    modules: HashMap<Id, &'static Module>,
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

    fn recorded(&mut self, place: Place) -> Location {
        let (id, trace) = (place.module(), self.trace);
        let module = self.modules.get(&id).copied().or_else(|| {
            let module = code::module(self.text(id)?.as_ref(), trace?.build(id));
            Some(*self.modules.entry(id).or_insert(module))
        });
        Location { module, address: place.address() }
    }

    /// Where an address of a live process is.
    pub fn live(&self, code: &Code, address: u64) -> Location {
        let inside =
            code.locate(address).map(|(it, address)| Location { module: Some(it), address });
        inside.unwrap_or(Location { module: None, address })
    }

    pub fn site(&mut self, location: &Location) -> Rc<Site> {
        let new = || Rc::new(Site::new(location.module, location.address));
        self.sites.entry(location.clone()).or_insert_with(new).clone()
    }

    /// A stack of one call.
    pub fn call(&mut self, location: &Location) -> Stack {
        Stack::from_iter([self.site(location)])
    }

    /// A stack of the calls at these places, less those that are 0.
    pub fn calls(&mut self, places: impl IntoIterator<Item = Place>) -> Stack {
        let places = places.into_iter().filter(|place| place.0 != 0);
        let site = |place| {
            let location = self.recorded(place);
            self.site(&location)
        };
        places.map(site).collect()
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
        let name = location.module.map(|module| match module.symbol(location.address) {
            Some((name, 0)) => name,
            Some((name, offset)) => format!("{name}+{offset:#x}"),
            None => format!(
                "{}+{:#x}",
                module.path.file_name().unwrap_or_default().display(),
                location.address
            ),
        });
        LockName { kind: kind.into(), name, address: Hex(address), pid }
    }
}
