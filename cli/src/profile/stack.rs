//! Call stacks, whose frames are looked up only when they are shown.
//!
//! Debug information is slow to read, and the table shows a few frames of a few stacks. In
//! particular it never shows libc's start-up code, with which every stack ends.

use std::cell::OnceCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::module::{Module, Source};
use super::{perf_map, wrappers};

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
    /// The function that it calls, if the instruction says.
    callee: OnceCell<Option<Frame>>,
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
        Self { module, address, frames: OnceCell::new(), callee: OnceCell::new() }
    }

    /// The function that made the call, after any that were inlined there.
    fn frames(&self) -> &[Frame] {
        self.frames.get_or_init(|| {
            let offset = Hex(self.address);
            let Some(module) = self.module else {
                let function = perf_map::name(self.address);
                return vec![Frame { function, offset, ..Frame::default() }.classified()];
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

    /// The function that this site called, if that has left no frame as it went on by a jump to `inner`.
    fn vanished_callee(&self, inner: Option<&Self>) -> Option<&Frame> {
        let callee = self.callee.get_or_init(|| {
            let (module, target) = (self.module?, self.module?.callee(self.address)?);
            let (function, 0) = module.symbol(target)? else { return None };
            let (function, module) = (Some(function), Some(module.path.to_string_lossy().into()));
            Some(Frame { function, module, offset: Hex(target), ..Frame::default() }.classified())
        });
        let inner = inner.and_then(|site| site.module?.symbol(site.address));
        // A function's cold part has a longer name.
        let is_there = |callee: &Frame| inner.is_some_and(|it| it.0.starts_with(&callee.label()));
        callee.as_ref().filter(|callee| !is_there(callee))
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
pub struct Stack(Rc<[Rc<Site>]>, bool);

impl Stack {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An unlock is often a function's last act, and then a jump. This brings such a function back.
    pub fn with_tail_calls(self) -> Self {
        Self(self.0, true)
    }

    /// The frames of so many of the innermost calls.
    fn frames_of(&self, calls: usize) -> impl Iterator<Item = &Frame> {
        self.0[..calls].iter().enumerate().flat_map(|(at, site)| {
            let inner = at.checked_sub(1).map(|before| &*self.0[before]);
            self.1.then(|| site.vanished_callee(inner)).flatten().into_iter().chain(site.frames())
        })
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
        self.frames_of(last.map_or(self.0.len(), |last| last + 1))
    }

    /// The frames that are not a lock's wrappers or the standard library's, or all if there is none.
    pub fn own(&self) -> impl Iterator<Item = &Frame> {
        let keeps_all = self.is_all_wrappers();
        // A script's functions say more than its interpreter's.
        let is_script = |it: &Frame| it.module.is_none() && it.function.is_some() && !it.is_wrapper;
        let has_generated_code = self.0.iter().any(|site| site.module.is_none());
        let start = has_generated_code.then(|| self.frames().position(is_script)).flatten();
        self.frames().skip(start.unwrap_or(0)).filter(move |frame| keeps_all || !frame.is_wrapper)
    }

    pub fn is_all_wrappers(&self) -> bool {
        self.frames().all(|frame| frame.is_wrapper)
    }

    /// Whether the wrappers' names say that this is a wait for a lock.
    pub fn takes_a_lock(&self) -> bool {
        self.frames().take_while(|frame| frame.is_wrapper).any(|frame| frame.takes_a_lock)
    }

    /// Whether the wrappers' names say that this is a wait on a condition variable.
    pub fn awaits_a_signal(&self) -> bool {
        let wrappers = self.frames().take_while(|frame| frame.is_wrapper);
        wrappers
            .flat_map(|frame| &frame.function)
            .any(|name| name.to_lowercase().contains("condvar"))
    }

    /// Whether the wrappers, or the function that uses them, take an item from a channel.
    pub fn receives(&self) -> bool {
        let calls =
            self.frames().position(|frame| !frame.is_wrapper).map_or(usize::MAX, |own| own + 1);
        self.frames().take(calls).flat_map(|it| &it.function).any(|it| wrappers::receives(it))
    }

    /// Whether `test` is true of the name and the module of one of so many innermost calls.
    pub fn any_call(
        &self,
        calls: usize,
        test: impl Fn(Option<&str>, Option<&str>) -> bool,
    ) -> bool {
        self.0.iter().take(calls).any(|site| {
            let function = site.module.and_then(|it| it.symbol(site.address)).map(|it| it.0);
            test(function.as_deref(), site.module.and_then(|it| it.path.to_str()))
        })
    }
}

impl FromIterator<Rc<Site>> for Stack {
    fn from_iter<I: IntoIterator<Item = Rc<Site>>>(sites: I) -> Self {
        Self(sites.into_iter().collect(), false)
    }
}

impl Serialize for Stack {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.frames_of(self.0.len()))
    }
}
