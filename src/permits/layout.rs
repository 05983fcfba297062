//! The permits file, as `docs/file-formats.md` describes it.
//!
//! Version 2 is version 1 with zeroes after it. So a file is converted where it is, in two steps: it
//! grows, and then its version changes. After a kill between them, the next opener goes on.

use core::mem::offset_of;
use core::sync::atomic as local;

use super::pool::{Control, Size};
use super::queue::Slot;
use super::{Error, MAX_PERMITS, VERSION};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::shm::{File, Guarded};

const MAGIC: [u8; 8] = *b"PKPERMIT";
const ROOM: usize = MAX_PERMITS as usize;
const SLOTS: usize = 32_768;

/// The start of the file. One word for each permit follows.
#[repr(C)]
pub(super) struct Header {
    magic: local::AtomicU64,
    version: u32,
    pub size: AtomicU32,
    /// Whether the holders of the name's earlier files have been counted.
    pub is_settled: AtomicU32,
    /// Whether its name was removed on purpose.
    pub is_detached: local::AtomicU32,
    reserved: [u8; 40],
    /// How many holders there have been.
    pub serial: AtomicU64,
    pub control: Control,
    /// Always 0. The kernel wakes one of its sleepers when a waiter dies.
    pub deaths: AtomicU32,
    /// The PID namespace of every holder so far: 0 before the first, and all ones if they differ.
    pub namespace: local::AtomicU32,
    more_reserved: [u8; 32],
}

/// What a permit's holder has written about itself.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Note {
    /// When the permit was taken, in nanoseconds of the real-time clock.
    pub since: local::AtomicU64,
    /// The last holder that had a deputy. The next field is good only for that one.
    pub deputy_of: local::AtomicU64,
    /// The deputy, as a `StampedPid`, or 0 before it has started.
    pub deputy: local::AtomicU64,
}

const WORDS_AT: usize = size_of::<Header>();
const NOTES_AT: usize = WORDS_AT + ROOM * size_of::<AtomicU64>();
const SLOTS_AT: usize = NOTES_AT + ROOM * size_of::<Note>();
/// Most of the file is a hole until the queue needs it.
const FILE_SIZE: usize = SLOTS_AT + SLOTS * size_of::<Slot>();
/// How many slots have memory from the start.
pub(super) const FIRST_SLOTS: usize = 160;

const _: () = assert!(offset_of!(Header, serial) == 64 && offset_of!(Header, deaths) == 88);
const _: () = assert!(WORDS_AT == 128 && NOTES_AT == 8320 && SLOTS_AT == 32_896);
const _: () = assert!(FILE_SIZE == 819_328);

/// Writes a new file, with all of `count` permits free.
pub(super) fn fill(file: &File, count: u32) -> Result<(), Error> {
    let size = Size { count: count as usize, widest: count as usize };
    let label = [&MAGIC[..], &VERSION.to_le_bytes(), &size.encode().to_le_bytes()].concat();
    file.write_at(&label, 0).and_then(|()| file.set_size(FILE_SIZE)).map_err(Error::os)
}

/// Checks the file, and returns its version.
fn inspect(file: &File, header: &mut [u8]) -> Result<u32, Error> {
    let start = file.read_start(header).map_err(Error::os)?;
    parse(start, file.size().map_err(Error::os)?)
}

/// Turns version 1 into version 2. Every handle of either has a lock on the file.
fn convert(file: &File, header: &mut [u8]) -> Result<(), Error> {
    if file.any_lock(0..i64::MAX).map_err(Error::os)?.is_some() {
        // The lock may be that of another who has just converted it.
        return if inspect(file, header)? == 1 { Err(Error::OlderVersion) } else { Ok(()) };
    }
    file.set_size(FILE_SIZE).map_err(Error::os)?;
    file.write_at(&VERSION.to_le_bytes(), offset_of!(Header, version)).map_err(Error::os)
}

/// The version of a file of `length` bytes that begins with `start`.
fn parse(start: &[u8], length: u64) -> Result<u32, Error> {
    let field = |offset: usize| match start.get(offset..).and_then(<[u8]>::first_chunk) {
        Some(bytes) => Ok(u32::from_le_bytes(*bytes)),
        None => Err(Error::BadFile("it is cut short")),
    };
    if start.is_empty() {
        return Err(Error::BadFile("it is empty"));
    }
    if start.iter().zip(&MAGIC).any(|(found, wanted)| found != wanted) {
        return Err(Error::BadFile("its magic number is wrong"));
    }
    let version = field(offset_of!(Header, version))?;
    let size = field(offset_of!(Header, size));
    let (count, wanted) = match version {
        0 => return Err(Error::BadFile("its version is 0")),
        1 if length == FILE_SIZE as u64 => (size?, length),
        1 => size.map(|count| (count, WORDS_AT as u64 + 8 * u64::from(count)))?,
        VERSION => (u32::from(size? as u16), FILE_SIZE as u64),
        newer => return Err(Error::NewerVersion(newer)),
    };
    match length {
        _ if !(1..=MAX_PERMITS).contains(&count) => {
            Err(Error::BadFile("its number of permits is out of range"))
        }
        length if length < wanted => Err(Error::BadFile("it is cut short")),
        length if length > wanted => Err(Error::BadFile("it is too long")),
        _ => Ok(version),
    }
}

/// A checked, mapped file.
#[derive(Debug)]
pub(super) struct Mapped {
    mapping: Guarded,
}

impl Mapped {
    pub fn new(file: &File) -> Result<Self, Error> {
        let mut header = [0; size_of::<Header>()];
        if inspect(file, &mut header)? == 1 {
            convert(file, &mut header)?;
        }
        // A copy of the file may have holes anywhere.
        let extent = &header[offset_of!(Header, control.tail)..];
        let extent = extent.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize);
        let in_use = SLOTS_AT + extent.clamp(FIRST_SLOTS, SLOTS) * size_of::<Slot>();
        let mapping = file.map_sparse(FILE_SIZE, in_use).map_err(Error::os)?;
        Ok(Self { mapping: Guarded::new(mapping) })
    }

    pub fn count(&self) -> u32 {
        Size::decode(self.header().size.load(local::Ordering::Relaxed), ROOM).count as u32
    }

    pub fn is_whole(&self) -> bool {
        self.header().magic.load(local::Ordering::Relaxed) == u64::from_le_bytes(MAGIC)
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the mapping starts with a header, any bytes are one, and only its atomics change.
        unsafe { &*(self.mapping.address() as *const Header) }
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: `new` has checked the length.
        unsafe { self.table(WORDS_AT, ROOM) }
    }

    #[inline]
    pub fn notes(&self) -> &[Note] {
        // SAFETY: as above.
        unsafe { self.table(NOTES_AT, ROOM) }
    }

    #[inline]
    pub fn slots(&self) -> &[Slot] {
        // SAFETY: as above.
        unsafe { self.table(SLOTS_AT, SLOTS) }
    }

    /// # Safety
    /// The mapping must hold `length` items at `offset`, and they must consist of atomic integers.
    #[inline]
    unsafe fn table<T>(&self, offset: usize, length: usize) -> &[T] {
        // SAFETY: the caller's promise. Every offset is a multiple of 8.
        unsafe {
            core::slice::from_raw_parts((self.mapping.address() + offset) as *const T, length)
        }
    }
}
