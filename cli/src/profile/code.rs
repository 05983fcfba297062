//! The files that a process has mapped, and the unwinding rules in them.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use gimli::{BaseAddresses, CfaRule, CieOrFde, EhFrame, NativeEndian, Register, RegisterRule};
use gimli::{UnwindContext, UnwindSection};
use object::{Object, ObjectSection, ReadCache};

use super::module::Module;
use crate::file::open_regular;

pub const IS_X86: bool = cfg!(target_arch = "x86_64");
pub const SP: Register = if IS_X86 { gimli::X86_64::RSP } else { gimli::AArch64::SP };
pub const FP: Register = if IS_X86 { gimli::X86_64::RBP } else { gimli::AArch64::X29 };
/// So many files keep a descriptor.
const MAX_OPEN: usize = 512;
const DELETED: &[u8] = b" (deleted)";

/// How to find the caller's frame from one instruction.
pub struct Rule {
    pub cfa: CfaRule<usize>,
    pub return_address: RegisterRule<usize>,
    pub frame_pointer: RegisterRule<usize>,
    /// How far below the frame's address its saved registers reach.
    pub saved_bytes: u64,
    pub is_signal_frame: bool,
    /// In the process's addresses.
    pub function: Range<u64>,
}

struct Image {
    module: &'static Module,
    /// Kept open, so that it can still be read when the process or its name has gone.
    file: Option<File>,
    table: OnceCell<Option<Table>>,
}

struct Mapping {
    range: Range<u64>,
    is_executable: bool,
    /// The file, and where its first byte is mapped.
    image: Option<(Rc<Image>, u64)>,
}

#[derive(Default)]
pub struct Code {
    mappings: Vec<Mapping>,
    rules: HashMap<u64, Option<Rc<Rule>>>,
    listing: Vec<u8>,
}

type Images = HashMap<(Vec<u8>, Vec<u8>), Rc<Image>>;

thread_local! {
    /// Of all processes, by inode and path.
    static IMAGES: RefCell<Images> = RefCell::default();
}

/// The file that ran as `path`, with this build id or none. Another that has the path now gives no names.
pub fn module(path: &Path, build: u64) -> &'static Module {
    let seen: Vec<_> = IMAGES.with_borrow(|all| all.values().map(|image| image.module).collect());
    let namesakes = seen.iter().copied().filter(|it| it.path == path);
    let copies = seen.iter().copied().filter(|_| build != 0);
    let mut candidates = namesakes.chain([Module::new(path)]).chain(copies);
    candidates
        .find(|it| it.build() == build || build == 0)
        .unwrap_or_else(|| Module::read_from(path, "".as_ref()))
}

/// How many files' rules have been read.
pub fn files_read() -> usize {
    IMAGES.with_borrow(|all| all.values().filter(|image| image.table.get().is_some()).count())
}

impl Code {
    /// It also keeps the process's files open, in case they are deleted or replaced.
    pub fn of(tid: u32) -> Self {
        let mut code = Self::default();
        code.refresh(tid);
        code
    }

    /// Reads the mappings again, through a live thread.
    pub fn refresh(&mut self, tid: u32) {
        let listing = fs::read(format!("/proc/{tid}/maps")).unwrap_or_default();
        if listing.is_empty() || listing == self.listing {
            return;
        }
        IMAGES.with_borrow_mut(|images| self.parse(tid, &listing, images));
        self.rules.clear();
        self.listing = listing;
    }

    fn parse(&mut self, tid: u32, listing: &[u8], images: &mut Images) {
        let lines: Vec<_> = listing.split(|byte| *byte == b'\n').filter_map(Line::parse).collect();
        // A database may map thousands of files that hold no code.
        for line in lines.iter().filter(|line| line.is_executable && line.path.starts_with(b"/")) {
            let has_room = images.len() < MAX_OPEN;
            images.entry(line.file()).or_insert_with(|| Rc::new(Image::open(tid, line, has_room)));
        }
        let mut current: Option<(Rc<Image>, u64)> = None;
        let mappings = lines.iter().map(|line| {
            // Zeroed variables follow their file in a mapping without a name, and small segments
            // may share the file's first page.
            if !line.path.is_empty() {
                let image = images.get(&line.file());
                let continues = |(last, start): &(Rc<Image>, u64)| {
                    image.is_some_and(|image| Rc::ptr_eq(image, last))
                        && (line.offset > 0
                            || last.module.address(line.range.start - start).is_some())
                };
                let start = line.range.start.wrapping_sub(line.offset);
                current =
                    current.take().filter(continues).or_else(|| Some((image?.clone(), start)));
            }
            Mapping {
                range: line.range.clone(),
                is_executable: line.is_executable,
                image: current.clone(),
            }
        });
        self.mappings = mappings.collect();
    }

    fn mapping(&self, address: u64) -> Option<&Mapping> {
        let at = self.mappings.partition_point(|it| it.range.end <= address);
        self.mappings.get(at).filter(|it| it.range.contains(&address))
    }

    pub fn contains(&self, pc: u64) -> bool {
        self.mapping(pc).is_some_and(|it| it.is_executable)
    }

    fn in_image(&self, address: u64) -> Option<(&Image, u64)> {
        let (image, start) = self.mapping(address)?.image.as_ref()?;
        Some((image, image.module.address(address.checked_sub(*start)?)?))
    }

    /// The module that `address` is in, and the module's own address for it.
    pub fn locate(&self, address: u64) -> Option<(&'static Module, u64)> {
        self.in_image(address).map(|(image, address)| (image.module, address))
    }

    pub fn rule(&mut self, pc: u64) -> Option<Rc<Rule>> {
        if let Some(known) = self.rules.get(&pc) {
            return known.clone();
        }
        let rule = self.in_image(pc).and_then(|(image, address)| {
            let table = image.table.get_or_init(|| Table::read(image.file.as_ref()?));
            table.as_ref()?.rule(address, pc.wrapping_sub(address)).map(Rc::new)
        });
        self.rules.insert(pc, rule.clone());
        rule
    }
}

/// A line of `/proc/PID/maps`.
struct Line<'a> {
    range: Range<u64>,
    is_executable: bool,
    offset: u64,
    inode: &'a [u8],
    path: &'a [u8],
}

impl<'a> Line<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let fields: Vec<_> = line.splitn(6, |byte| *byte == b' ').collect();
        let number = |text: &str| u64::from_str_radix(text, 16).ok();
        let (start, end) = str::from_utf8(fields[0]).ok()?.split_once('-')?;
        Some(Self {
            range: number(start)?..number(end)?,
            is_executable: fields.get(1)?.contains(&b'x'),
            offset: number(str::from_utf8(fields.get(2)?).ok()?)?,
            inode: fields.get(4)?,
            path: fields.get(5).map_or(b"", |it| it.trim_ascii_start()),
        })
    }

    fn file(&self) -> (Vec<u8>, Vec<u8>) {
        (self.inode.into(), self.path.strip_suffix(DELETED).unwrap_or(self.path).into())
    }
}

impl Image {
    /// Opens the file that is mapped, though the process be in a container or the file replaced.
    fn open(tid: u32, line: &Line, has_room: bool) -> Self {
        let process = PathBuf::from(format!("/proc/{tid}"));
        let listed = Path::new(OsStr::from_bytes(line.path));
        let name = PathBuf::from(OsStr::from_bytes(&line.file().1));
        if !has_room {
            return Self { module: Module::new(listed), file: None, table: OnceCell::new() };
        }
        let is_program = fs::read_link(process.join("exe")).is_ok_and(|program| program == listed);
        let sources = [
            is_program.then(|| process.join("exe")),
            // Only root may open these.
            Some(process.join(format!("map_files/{:x}-{:x}", line.range.start, line.range.end))),
            listed.strip_prefix("/").ok().map(|path| process.join("root").join(path)),
        ];
        let file = sources.iter().flatten().find_map(|path| open_regular(path));
        let source = file.as_ref().map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()));
        let module = Module::read_from(&name, source.unwrap_or_default().as_ref());
        Self { module, file, table: OnceCell::new() }
    }
}

/// A file's `.eh_frame`. It gets an index of its own, as a static program may come without one.
struct Table {
    bytes: Vec<u8>,
    bases: BaseAddresses,
    /// Where each function starts, and the offset of its entry. Sorted.
    index: Vec<(u64, usize)>,
}

impl Table {
    fn read(file: &File) -> Option<Self> {
        let cache = ReadCache::new(file);
        let object = object::File::parse(&cache).ok()?;
        let section = object.section_by_name(".eh_frame")?;
        let bases = BaseAddresses::default().set_eh_frame(section.address());
        let bytes = section.data().ok()?.to_vec();
        let (frames, mut index) = (EhFrame::new(&bytes, NativeEndian), Vec::new());
        let mut entries = frames.entries(&bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(EhFrame::cie_from_offset)
            {
                index.push((entry.initial_address(), entry.offset()));
            }
        }
        index.sort_unstable();
        Some(Self { bytes, bases, index })
    }

    fn rule(&self, address: u64, bias: u64) -> Option<Rule> {
        let mut frames = EhFrame::new(&self.bytes, NativeEndian);
        if !IS_X86 {
            frames.set_vendor(gimli::Vendor::AArch64);
        }
        let (_, offset) = self.index[..self.index.partition_point(|it| it.0 <= address)].last()?;
        let entry = frames.fde_from_offset(&self.bases, (*offset).into(), EhFrame::cie_from_offset);
        let (entry, mut context) = (entry.ok()?, UnwindContext::new());
        let row =
            entry.unwind_info_for_address(&frames, &self.bases, &mut context, address).ok()?;
        let depths = row.registers().filter_map(|(_, rule)| match rule {
            RegisterRule::Offset(offset) => u64::try_from(offset.checked_neg()?).ok(),
            _ => None,
        });
        Some(Rule {
            cfa: row.cfa().clone(),
            return_address: row.register(entry.cie().return_address_register()),
            frame_pointer: row.register(FP),
            saved_bytes: depths.max().unwrap_or(0),
            is_signal_frame: entry.is_signal_trampoline(),
            function: entry.initial_address().wrapping_add(bias)
                ..entry.end_address().wrapping_add(bias),
        })
    }
}
