//! Call stacks, whose frames are looked up only when they are shown.
//!
//! Debug information is slow to read, and the table shows a few frames of a few stacks. In
//! particular it never shows libc's start-up code, with which every stack ends.

use std::cell::OnceCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::module::{Module, Source};
use super::wrappers;

/// An address. JSON has it as text, since its numbers may be too narrow.
#[derive(Clone, Copy, Default)]
pub struct Hex(pub u64);

impl Serialize for Hex {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:#x}", self.0))
    }
}

#[derive(Clone, Default, Serialize)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    pub offset: Hex,
    pub inlined: bool,
    #[serde(skip)]
    is_wrapper: bool,
    #[serde(skip)]
    takes_a_lock: bool,
}

impl Frame {
    /// The function, or else the module and offset.
    pub fn label(&self) -> String {
        self.function.clone().unwrap_or_else(|| self.position())
    }

    /// The file's name and the line, or else the module's name and the offset.
    pub fn position(&self) -> String {
        let base = |path: &str| path.rsplit('/').next().unwrap_or_default().to_owned();
        match (&self.file, self.line, &self.module) {
            (Some(file), Some(line), _) => format!("{}:{line}", base(file)),
            (_, _, Some(module)) => format!("{}+{:#x}", base(module), self.offset.0),
            _ => format!("{:#x}", self.offset.0),
        }
    }

    fn classified(self) -> Self {
        let [function, file, module] =
            [&self.function, &self.file, &self.module].map(Option::as_deref);
        let is_wrapper = wrappers::is_wrapper(function, file, module);
        let takes_a_lock = is_wrapper && function.is_some_and(wrappers::takes_a_lock);
        Self { is_wrapper, takes_a_lock, ..self }
    }
}

/// The address of one call: in a module, or in the process if there is none.
pub struct Site {
    module: Option<&'static Module>,
    address: u64,
    frames: OnceCell<Vec<Frame>>,
}

impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        let identity = |site: &Self| (site.module.map(std::ptr::from_ref), site.address);
        identity(self) == identity(other)
    }
}

impl Eq for Site {}

impl Hash for Site {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.address.hash(state);
    }
}

impl Site {
    pub fn new(module: Option<&'static Module>, address: u64) -> Self {
        Self { module, address, frames: OnceCell::new() }
    }

    /// The function that made the call, after any that were inlined there.
    fn frames(&self) -> &[Frame] {
        self.frames.get_or_init(|| {
            let offset = Hex(self.address);
            let Some(module) = self.module else {
                return vec![Frame { offset, ..Frame::default() }];
            };
            let sources = module.sources(self.address);
            let count = sources.len();
            let frames = (1..).zip(sources).map(|(number, Source { function, file, line })| {
                let module = Some(module.path.to_string_lossy().into());
                let inlined = number < count;
                Frame { function, file, line, module, offset, inlined, ..Frame::default() }
                    .classified()
            });
            frames.collect()
        })
    }

    fn is_start_up(&self) -> bool {
        self.module.is_some_and(|module| {
            module.path.ends_with("libc.so.6")
                || module.symbol(self.address).is_some_and(|(name, _)| name == "_start")
        })
    }
}

/// Calls, innermost first.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Stack(Rc<[Rc<Site>]>);

impl Stack {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps the innermost calls, and returns how many others there were.
    pub fn truncate(&mut self, calls: usize) -> usize {
        let excess = self.0.len().saturating_sub(calls);
        if excess > 0 {
            self.0 = self.0[..calls].into();
        }
        excess
    }

    /// The frames without libc's start-up code.
    fn frames(&self) -> impl Iterator<Item = &Frame> {
        let last = self.0.iter().rposition(|site| !site.is_start_up());
        self.0[..last.map_or(self.0.len(), |last| last + 1)].iter().flat_map(|site| site.frames())
    }

    /// The frames that are not a lock's wrappers or the standard library's, or all if there is none.
    pub fn own(&self) -> impl Iterator<Item = &Frame> {
        let keeps_all = self.is_all_wrappers();
        self.frames().filter(move |frame| keeps_all || !frame.is_wrapper)
    }

    pub fn is_all_wrappers(&self) -> bool {
        self.frames().all(|frame| frame.is_wrapper)
    }

    /// Whether the wrappers' names say that this is a wait for a lock.
    pub fn takes_a_lock(&self) -> bool {
        self.frames().take_while(|frame| frame.is_wrapper).any(|frame| frame.takes_a_lock)
    }
}

impl FromIterator<Rc<Site>> for Stack {
    fn from_iter<I: IntoIterator<Item = Rc<Site>>>(sites: I) -> Self {
        Self(sites.into_iter().collect())
    }
}

impl Serialize for Stack {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().flat_map(|site| site.frames()))
    }
}
